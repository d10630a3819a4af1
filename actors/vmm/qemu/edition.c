#include "actors/vmm/qemu/edition.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/proc.h"
#include "base/strv.h"

#define VERSION_LINE "QEMU emulator version "

enum {
    HELP_TIMEOUT_MS = 30 * SECOND_MS
};

// The last answer, shared by the workers that launch.
static struct {
    pthread_mutex_t lock;
    struct stat file;
    qemu_edition_t edition;
} last = {.lock = PTHREAD_MUTEX_INITIALIZER};

void qemu_edition_note(qemu_edition_t *edition, const char *line)
{
    edition->has_chroot |= str_starts(line, "-chroot ");
    edition->has_runas |= str_starts(line, "-runas ");
    if (!str_starts(line, VERSION_LINE))
        return;
    char *rest;
    long major = strtol(line + strlen(VERSION_LINE), &rest, 10);
    long minor = *rest == '.' ? strtol(rest + 1, NULL, 10) : 0;
    edition->emulates_in_parallel = major > 8 || (major == 8 && minor >= 1);
}

static void on_line(void *edition, const char *line)
{
    qemu_edition_note(edition, line);
}

static bool run_help(const char *program, qemu_edition_t *edition, err_t *err)
{
    *edition = (qemu_edition_t){0};
    return proc_run(
        &(proc_spec_t){.argv = STRINGS(program, "-help")},
        &(proc_watch_t){.timeout_ms = HELP_TIMEOUT_MS, .on_line = on_line, .context = edition},
        err);
}

// False for a script, which stays the same while the QEMU that it runs is upgraded.
static bool identify(const char *program, struct stat *file)
{
    autofree char *path = proc_find(program);
    autoclose int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    char start[2];
    return fd >= 0 && fstat(fd, file) == 0 && read(fd, start, sizeof start) == sizeof start &&
           memcmp(start, "#!", sizeof start) != 0;
}

static bool recall(const struct stat *file, qemu_edition_t *edition)
{
    pthread_mutex_lock(&last.lock);
    bool same = file->st_dev == last.file.st_dev && file->st_ino == last.file.st_ino &&
                file->st_ctim.tv_sec == last.file.st_ctim.tv_sec &&
                file->st_ctim.tv_nsec == last.file.st_ctim.tv_nsec;
    if (same)
        *edition = last.edition;
    pthread_mutex_unlock(&last.lock);
    return same;
}

static void remember(const struct stat *file, const qemu_edition_t *edition)
{
    pthread_mutex_lock(&last.lock);
    last.file = *file;
    last.edition = *edition;
    pthread_mutex_unlock(&last.lock);
}

bool qemu_edition_ask(const char *program, qemu_edition_t *edition, err_t *err)
{
    struct stat file;
    bool identified = identify(program, &file);
    if (identified && recall(&file, edition))
        return true;
    if (!run_help(program, edition, err))
        return false;
    if (identified)
        remember(&file, edition);
    return true;
}
