#include "actors/vmm/qemu/edition.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/proc.h"
#include "base/strv.h"

#define VERSION_LINE "QEMU emulator version "

enum {
    HELP_TIMEOUT_MS = 30 * SECOND_MS
};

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

bool qemu_edition_ask(const char *program, qemu_edition_t *edition, err_t *err)
{
    *edition = (qemu_edition_t){0};
    return proc_run(
        &(proc_spec_t){.argv = STRINGS(program, "-help")},
        &(proc_watch_t){.timeout_ms = HELP_TIMEOUT_MS, .on_line = on_line, .context = edition},
        err);
}
