// Preloaded into shed's programs, this spoils the Nth step by which they change their files, and
// shifts their wall clock. Its orders are in a file that tests/e2e/sabotage.py maps too.
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

typedef enum {
    HARM_NONE,
    HARM_ONCE,  // the step fails with ENOSPC
    HARM_FULL,  // and so does every later one that needs room
    HARM_KILL,  // the process that takes it is killed first
    HARM_CRASH, // the server is, whoever takes it
} harm_t;

typedef enum {
    NEEDS_ROOM,
    SETTLES, // a rename or a flush, which a full disk fails only on some filesystems
    REMOVES,
} kind_t;

typedef struct {
    _Atomic int64_t harm, countdown, server, clock_shift_s;
    char struck[256]; // the step that was spoilt
} orders_t;

static orders_t *orders;

#define REAL(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

// A shed's own processes, which inherit this library, are left alone.
__attribute__((constructor)) static void read_orders(void)
{
    static const char *const targets[] = {"shed", "shed-server", "shed-image", "shed-flatten",
                                          "mkfs.ext4"};
    const char *path = getenv("SABOTAGE_ORDERS");
    for (size_t i = 0; path && i < sizeof targets / sizeof *targets; i++) {
        if (strcmp(targets[i], program_invocation_short_name) != 0)
            continue;
        int fd = open(path, O_RDWR);
        orders = mmap(NULL, sizeof *orders, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        if (orders == MAP_FAILED)
            abort();
        close(fd);
    }
}

static bool armed(void)
{
    return orders && orders->harm != HARM_NONE;
}

static bool is_full(void)
{
    errno = ENOSPC;
    return orders->harm == HARM_FULL && orders->countdown <= 0;
}

// Counts a step, and tells whether it is to fail.
static bool spoils(kind_t kind, const char *call, const char *path)
{
    if (!armed() || (kind == REMOVES && orders->harm < HARM_KILL))
        return false;
    if (--orders->countdown != 0)
        return kind == NEEDS_ROOM && is_full();
    snprintf(orders->struck, sizeof orders->struck, "%s %s %s", program_invocation_short_name, call,
             path);
    if (orders->harm == HARM_KILL)
        raise(SIGKILL);
    if (orders->harm == HARM_CRASH)
        kill((pid_t)orders->server, SIGKILL);
    errno = ENOSPC;
    return orders->harm != HARM_CRASH;
}

// Logs are written at no fixed moment, and would shift the count. Of a run of writes to one file,
// only the first, the fourth, the sixteenth and so on are steps.
static bool spoils_write(int fd)
{
    static _Thread_local uint64_t inode, run;
    struct stat status;
    // A confined program is allowed only this form of the call.
    if (!armed() || fd <= STDERR_FILENO || syscall(SYS_fstat, fd, &status) != 0 ||
        !S_ISREG(status.st_mode) || (fcntl(fd, F_GETFL) & O_APPEND))
        return false;
    run = status.st_ino == inode && status.st_size > 0 ? run + 1 : 1;
    inode = status.st_ino;
    bool is_step = (run & (run - 1)) == 0 && __builtin_ctzll(run) % 2 == 0;
    return is_step ? spoils(NEEDS_ROOM, "write", "") : is_full();
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
int open(const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    mode_t mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    bool creates = armed() && (flags & O_CREAT) && !(flags & O_APPEND) && access(path, F_OK) != 0;
    return creates && spoils(NEEDS_ROOM, "create", path) ? -1 : REAL(open)(path, flags, mode);
}

int mkostemps(char *pattern, int suffix, int flags)
{
    return spoils(NEEDS_ROOM, "create", pattern) ? -1 : REAL(mkostemps)(pattern, suffix, flags);
}

ssize_t write(int fd, const void *bytes, size_t length)
{
    return spoils_write(fd) ? -1 : syscall(SYS_write, fd, bytes, length);
}

ssize_t pwrite(int fd, const void *bytes, size_t length, off_t offset)
{
    return spoils_write(fd) ? -1 : syscall(SYS_pwrite64, fd, bytes, length, offset);
}

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset)
{
    return spoils_write(fd) ? -1 : syscall(SYS_pwrite64, fd, bytes, length, offset);
}

int mkdir(const char *path, mode_t mode)
{
    return spoils(NEEDS_ROOM, "mkdir", path) ? -1 : REAL(mkdir)(path, mode);
}

int link(const char *from, const char *to)
{
    return spoils(NEEDS_ROOM, "link", to) ? -1 : REAL(link)(from, to);
}

int fsync(int fd)
{
    return spoils(SETTLES, "fsync", "") ? -1 : REAL(fsync)(fd);
}

int rename(const char *from, const char *to)
{
    return spoils(SETTLES, "rename", to) ? -1 : REAL(rename)(from, to);
}

int unlink(const char *path)
{
    return spoils(REMOVES, "unlink", path) ? -1 : REAL(unlink)(path);
}

int remove(const char *path)
{
    return spoils(REMOVES, "remove", path) ? -1 : REAL(remove)(path);
}

int clock_gettime(clockid_t clock, struct timespec *now)
{
    int result = (int)syscall(SYS_clock_gettime, clock, now);
    if (orders && result == 0 && clock == CLOCK_REALTIME)
        now->tv_sec += orders->clock_shift_s;
    return result;
}

int gettimeofday(struct timeval *now, __attribute__((unused)) void *zone)
{
    struct timespec exact;
    clock_gettime(CLOCK_REALTIME, &exact);
    *now = (struct timeval){exact.tv_sec, exact.tv_nsec / 1000};
    return 0;
}

time_t time(time_t *copy)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    if (copy)
        *copy = now.tv_sec;
    return now.tv_sec;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
