// base/os.h for systems other than Linux, with as little as possible that Linux cannot also run:
// that is where it is tested.
#include "base/os.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>
#ifdef __APPLE__
#include <mach-o/dyld.h>
#endif

#include "base/file.h"
#include "base/sha256.h"
#include "base/text.h"

enum {
    LOOK_MS = 20,
    LOOKS_PER_PS = 100, // only ps tells another's zombie from a running process
    ENTROPY_MAX = 256,  // for one call
    SCANNED_FDS = 4096,
};

const bool os_has_epoll = false;

char *os_self_path(void)
{
    char path[PATH_MAX] = "/proc/self/exe";
#ifdef __APPLE__
    if (_NSGetExecutablePath(path, &(uint32_t){sizeof path}) != 0)
        return xstrdup("");
#endif
    char *real = realpath(path, NULL);
    return real ? real : xstrdup("");
}

static bool is_gone(pid_t pid)
{
    return kill(pid, 0) != 0 && errno == ESRCH;
}

// One line of ps(1), trimmed; or NULL with errno set, to ESRCH only if the process is surely gone.
static char *ask_ps(pid_t pid, const char *columns)
{
    if (is_gone(pid))
        return NULL;
    autofree char *command = xasprintf("TZ=UTC LC_ALL=C exec /bin/ps %s -p %d", columns, (int)pid);
    FILE *output = popen(command, "r"); // NOLINT(cert-env33-c): only a number varies
    if (!output)
        return NULL;
    char line[PATH_MAX];
    bool answered = fgets(line, sizeof line, output);
    pclose(output);
    if (answered)
        return xstrdup(text_trim(line));
    errno = is_gone(pid) ? ESRCH : EIO;
    return NULL;
}

char *os_process_birth(pid_t pid)
{
    autofree char *line = ask_ps(pid, "-o stat= -o lstart=");
    if (!line)
        return NULL;
    if (*line != 'Z')
        return xstrdup(text_trim(line + strcspn(line, " ")));
    errno = ESRCH;
    return NULL;
}

char *os_process_name(pid_t pid)
{
    return ask_ps(pid, "-o comm=");
}

typedef struct {
    pid_t pid;
    int end; // closing it makes the caller's end readable
} watcher_t;

static bool has_exited(pid_t pid, bool ask)
{
    siginfo_t child = {0};
    if (waitid(P_PID, (id_t)pid, &child, WEXITED | WNOHANG | WNOWAIT) == 0)
        return child.si_pid != 0;
    if (!ask)
        return is_gone(pid);
    autofree char *birth = os_process_birth(pid);
    return !birth && errno == ESRCH;
}

// Ends with the process, or when the caller closes its end.
static void *watch(void *argument)
{
    autofree watcher_t *self = argument;
    for (unsigned look = 1; !has_exited(self->pid, look % LOOKS_PER_PS == 0); look++)
        if (poll(&(struct pollfd){self->end, POLLIN, 0}, 1, LOOK_MS) > 0)
            break;
    close(self->end);
    return NULL;
}

int os_process_watch(pid_t pid)
{
    int ends[2];
    if (is_gone(pid) || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return -1;
    watcher_t *watcher = xcalloc(1, sizeof *watcher);
    *watcher = (watcher_t){pid, ends[1]};
    // The thread must not take signals that the program waits for.
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int failure = pthread_create(&thread, NULL, watch, watcher);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!failure) {
        pthread_detach(thread);
        return ends[0];
    }
    free(watcher);
    close(ends[0]);
    close(ends[1]);
    errno = failure;
    return -1;
}

// The pid would have to be reused within one look for this to reach another process.
void os_process_signal(int watch_fd, pid_t pid, int signal)
{
    if (poll(&(struct pollfd){watch_fd, POLLIN, 0}, 1, 0) == 0)
        kill(pid, signal);
}

int os_spawn_close_from(UNUSED posix_spawn_file_actions_t *actions,
                        UNUSED posix_spawnattr_t *attributes, UNUSED int first)
{
#ifdef __APPLE__
    short flags = 0;
    posix_spawnattr_getflags(attributes, &flags);
    return posix_spawnattr_setflags(attributes, flags | POSIX_SPAWN_CLOEXEC_DEFAULT);
#else
    int failure = 0;
    for (int fd = first; fd < SCANNED_FDS && !failure; fd++)
        if (fcntl(fd, F_GETFD) == 0)
            failure = posix_spawn_file_actions_addclose(actions, fd);
    return failure;
#endif
}

// Anyone can make folders in /tmp, so one that is not ours alone is refused.
static char *own_scratch(err_t *err)
{
    autofree char *path = xasprintf("/tmp/shed-%u", (unsigned)geteuid());
    struct stat status;
    mkdir(path, 0700);
    if (lstat(path, &status) == 0 && S_ISDIR(status.st_mode) && status.st_uid == geteuid() &&
        !(status.st_mode & (S_IRWXG | S_IRWXO)))
        return xstrdup(path);
    err_set(err, "%s is not a private folder of this user; remove it", path);
    return NULL;
}

// The name goes through a symlink that is named after where it leads, and so serves every call.
char *os_short_path(const char *path, int *folder, err_t *err)
{
    *folder = -1;
    const char *name = strrchr(path, '/');
    if (!name || strlen(path) < sizeof((struct sockaddr_un){0}.sun_path))
        return xstrdup(path);
    autofree char *scratch = own_scratch(err), *parent = path_parent(path);
    autofree char *target = path_absolute(parent);
    if (!scratch)
        return NULL;
    autofree char *link = xasprintf("%s/%.32s", scratch, sha256_bytes(target, strlen(target)).hex);
    if (symlink(target, link) == 0 || errno == EEXIST)
        return xasprintf("%s%s", link, name);
    err_errno(err, "cannot make %s", link);
    return NULL;
}

void os_random(void *bytes, size_t length)
{
    for (size_t at = 0; at < length; at += ENTROPY_MAX)
        if (getentropy((char *)bytes + at, length - at < ENTROPY_MAX ? length - at : ENTROPY_MAX))
            abort();
}

int64_t os_memory_available_mb(void)
{
    return -1;
}

// Data that is still unread hides the end behind it.
bool os_peer_has_closed(int socket_fd)
{
    char byte;
    ssize_t count = recv(socket_fd, &byte, 1, MSG_PEEK | MSG_DONTWAIT);
    return count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR);
}

bool os_clone_file(UNUSED int to, UNUSED int from)
{
    return false;
}

bool os_splice_pipe(int ends[2], UNUSED int size)
{
    ends[0] = ends[1] = -1;
    return false;
}

ssize_t os_splice(UNUSED int from, UNUSED int to, UNUSED size_t limit)
{
    errno = EINVAL;
    return -1;
}

int os_unsent_bytes(int socket_fd)
{
    int count = 0;
#ifdef __APPLE__
    int failed = getsockopt(socket_fd, SOL_SOCKET, SO_NWRITE, &count, &(socklen_t){sizeof count});
#else
    int failed = ioctl(socket_fd, TIOCOUTQ, &count);
#endif
    return failed ? 0 : count;
}

bool os_set_frozen(UNUSED int file, UNUSED bool frozen)
{
    errno = ENOTSUP;
    return false;
}

// The rest only save time or space.

void os_limit_unacknowledged(UNUSED int socket_fd, UNUSED int ms)
{
}

void os_start_writing(UNUSED int file)
{
}

void os_punch_hole(UNUSED int file, UNUSED off_t offset, UNUSED off_t length)
{
}

void os_keep_heap_small(void)
{
}

void os_trim_heap(void)
{
}
