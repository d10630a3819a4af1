#include "base/os.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <malloc.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"

const bool os_has_epoll = true;

char *os_self_path(void)
{
    char path[4096];
    ssize_t length = readlink("/proc/self/exe", path, sizeof path);
    return xstrndup(path, length > 0 ? (size_t)length : 0);
}

char *os_process_birth(pid_t pid)
{
    enum {
        STATE_FIELD = 3,
        THREADS_FIELD = 20,
        START_FIELD = 22
    }; // see proc(5)
    err_t err;
    autofree char *path = xasprintf("/proc/%d/stat", (int)pid);
    autobuf buf_t status = {0}, boot = {0};
    if (!file_read("/proc/sys/kernel/random/boot_id", KIB, &boot, &err))
        return NULL;
    if (!file_read(path, 4 * KIB, &status, &err)) {
        errno = errno == ENOENT ? ESRCH : errno;
        return NULL;
    }
    // The program's name comes before the state, and may hold spaces and brackets.
    autofree char *line = buf_take(&status);
    char *rest = strrchr(line, ')');
    const char *fields[START_FIELD + 1] = {0};
    for (int i = STATE_FIELD - 1; rest && i <= START_FIELD; i++)
        fields[i] = strsep(&rest, " ");
    // The first thread turns zombie while the others still hold the process's files.
    if (!fields[START_FIELD] ||
        (strchr("ZX", *fields[STATE_FIELD]) && strtol(fields[THREADS_FIELD], NULL, 10) <= 1)) {
        errno = ESRCH;
        return NULL;
    }
    autofree char *boot_id = buf_take(&boot);
    return xasprintf("%s@%s", fields[START_FIELD], text_trim(boot_id));
}

char *os_process_name(pid_t pid)
{
    autofree char *path = xasprintf("/proc/%d/comm", (int)pid);
    autobuf buf_t text = {0};
    return file_read(path, KIB, &text, &(err_t){0}) ? buf_take_line(&text) : NULL;
}

int os_process_watch(pid_t pid)
{
    int watch = (int)syscall(SYS_pidfd_open, pid, 0);
    // These say that the number has passed to a thread.
    if (watch < 0 && (errno == EINVAL || errno == ENOENT))
        errno = ESRCH;
    return watch;
}

void os_process_signal(int watch, UNUSED pid_t pid, int signal)
{
    syscall(SYS_pidfd_send_signal, watch, signal, NULL, 0);
}

char *os_short_path(const char *path, int *folder, err_t *err)
{
    *folder = -1;
    const char *name = strrchr(path, '/');
    if (!name || strlen(path) < sizeof((struct sockaddr_un){0}.sun_path))
        return xstrdup(path);
    autofree char *parent = path_parent(path);
    *folder = open(parent, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (*folder < 0) {
        err_errno(err, "cannot open %s", parent);
        return NULL;
    }
    return xasprintf("/proc/self/fd/%d%s", *folder, name);
}

void os_random(void *bytes, size_t length)
{
    // Unlike the default, this does not wait for entropy in a guest that has just booted. Its
    // output is the same once the kernel's generator is seeded, as it is on any running host.
    if (getrandom(bytes, length, GRND_INSECURE) != (ssize_t)length &&
        getrandom(bytes, length, 0) != (ssize_t)length)
        abort();
}

int64_t os_memory_available_mb(void)
{
    static const char key[] = "\nMemAvailable:";
    err_t err;
    autobuf buf_t text = {0};
    const char *line =
        file_read("/proc/meminfo", 64 * KIB, &text, &err) ? strstr(buf_data(&text), key) : NULL;
    return line ? strtoll(line + sizeof key - 1, NULL, 10) / (int64_t)KIB : -1;
}

int os_spawn_close_from(posix_spawn_file_actions_t *actions, UNUSED posix_spawnattr_t *attributes,
                        int first)
{
    return posix_spawn_file_actions_addclosefrom_np(actions, first);
}

bool os_peer_has_closed(int socket_fd)
{
    return poll(&(struct pollfd){.fd = socket_fd, .events = POLLRDHUP}, 1, 0) > 0;
}

bool os_clone_file(int to, int from)
{
    return ioctl(to, FICLONE, from) == 0;
}

bool os_splice_pipe(int ends[2], int size)
{
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return false;
    fcntl(ends[0], F_SETPIPE_SZ, size);
    return true;
}

ssize_t os_splice(int from, int to, size_t limit)
{
    return splice(from, NULL, to, NULL, limit, SPLICE_F_MOVE | SPLICE_F_NONBLOCK);
}

int os_unsent_bytes(int socket_fd)
{
    int count = 0;
    return ioctl(socket_fd, TIOCOUTQ, &count) == 0 ? count : 0;
}

bool os_set_frozen(int file, bool frozen)
{
    return ioctl(file, frozen ? FIFREEZE : FITHAW, 0) == 0;
}

void os_limit_unacknowledged(int socket_fd, int ms)
{
    setsockopt(socket_fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &ms, sizeof ms);
}

void os_start_writing(int file)
{
    sync_file_range(file, 0, 0, SYNC_FILE_RANGE_WRITE);
}

void os_punch_hole(int file, off_t offset, off_t length)
{
    fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length);
}

// glibc's eight arenas for each core keep megabytes after a burst of threads.
void os_keep_heap_small(void)
{
    mallopt(M_ARENA_MAX, 2);
}

// glibc's free() returns only what lies above the last block in use.
void os_trim_heap(void)
{
    malloc_trim(0);
}
