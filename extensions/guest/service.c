#include "extensions/guest/service.h"

#include <fcntl.h>
#include <grp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/sock.h"

enum {
    THREADS_MAX = 512,
    STACK_BYTES = 512 * 1024,
    HANDOVER_WAIT_MS = 10000,
    LINGER_S = 2, // for a client that was accepted and has yet to ask
};

typedef struct {
    void (*work)(void *context);
    void *context;
} task_t;

typedef struct {
    char *path;
    int door, listener;
} handover_t;

// A message that is all descriptor.
typedef struct {
    char byte;
    struct iovec part;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    struct msghdr header;
} parcel_t;

static atomic_int threads;

static void *run_task(void *context)
{
    autofree task_t *task = context;
    task->work(task->context);
    threads--;
    return NULL;
}

bool service_spawn(void (*work)(void *context), void *context)
{
    task_t *task = xcalloc(1, sizeof *task);
    *task = (task_t){work, context};
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_t thread;
    bool started =
        ++threads <= THREADS_MAX && pthread_create(&thread, &attributes, run_task, task) == 0;
    pthread_attr_destroy(&attributes);
    if (!started) {
        threads--;
        free(task);
    }
    return started;
}

static void parcel_init(parcel_t *parcel)
{
    *parcel = (parcel_t){.part = {&parcel->byte, 1}};
    parcel->header = (struct msghdr){.msg_iov = &parcel->part,
                                     .msg_iovlen = 1,
                                     .msg_control = parcel->control,
                                     .msg_controllen = sizeof parcel->control};
}

static bool send_listener(int peer, int listener)
{
    parcel_t parcel;
    parcel_init(&parcel);
    struct cmsghdr *rights = CMSG_FIRSTHDR(&parcel.header);
    *rights = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(rights), &listener, sizeof listener);
    return sendmsg(peer, &parcel.header, 0) == 1;
}

static char *door_path(const extension_t *extension)
{
    return xasprintf(RUNTIME_FOLDER "/.%s.handover", extension->namespace);
}

// -1 if there is no early copy, or it has no socket.
static int take_over(const extension_t *extension)
{
    autofree char *path = door_path(extension);
    autoclose int peer = sock_connect_unix(path, &(err_t){0});
    parcel_t parcel;
    parcel_init(&parcel);
    int listener = -1;
    if (peer >= 0 && poll(&(struct pollfd){peer, POLLIN, 0}, 1, HANDOVER_WAIT_MS) == 1 &&
        recvmsg(peer, &parcel.header, MSG_CMSG_CLOEXEC) == 1 && CMSG_FIRSTHDR(&parcel.header))
        memcpy(&listener, CMSG_DATA(CMSG_FIRSTHDR(&parcel.header)), sizeof listener);
    return listener;
}

static void await_successor(void *context)
{
    const handover_t *self = context;
    for (bool handed = false; !handed;) {
        poll(&(struct pollfd){self->door, POLLIN, 0}, 1, -1);
        autoclose int peer = sock_accept(self->door);
        if (peer >= 0 && self->listener < 0)
            _exit(0);
        handed = peer >= 0 && send_listener(peer, self->listener);
    }
    // The daemon goes on accepting, but from a socket that nobody can reach.
    unlink(self->path);
    dup3(self->door, self->listener, O_CLOEXEC);
    for (int idle = 0; idle < LINGER_S; sleep(1))
        idle = threads > 1 ? 0 : idle + 1;
    while (threads > 1)
        sleep(1);
    _exit(0);
}

static _Noreturn void run_early(const extension_t *extension, const args_t *args,
                                const account_t *user, handover_t *handover)
{
    setsid();
    prctl(PR_SET_NAME, extension->command.name);
    signal(SIGPIPE, SIG_IGN);
    int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = 0; fd < 3; fd++)
        dup2(nothing, fd);
    if (chdir("/") == 0 && setgroups(user->group_count, user->groups) == 0 &&
        setgid(user->gid) == 0 && setuid(user->uid) == 0 &&
        service_spawn(await_successor, handover))
        extension->serve(args, handover->listener, &(err_t){0});
    _exit(1);
}

static bool open_listener(const extension_t *extension, const args_t *args, int *listener,
                          err_t *err)
{
    umask(0177);
    if (*listener < 0 && extension->listen)
        *listener = extension->listen(args, err);
    umask(0022);
    return *listener >= 0 || !extension->listen;
}

bool service_start_early(const extension_t *extension, const account_t *user, err_t *err)
{
    autoargs args_t args = {.context = (void *)extension};
    char *const argv[] = {(char *)extension->command.name, NULL};
    autofree char *path = door_path(extension);
    autoclose int listener = -1, door = -1;
    // The sockets' files are to be the user's. Root keeps the right to bind a low port.
    setfsgid(user->gid);
    setfsuid(user->uid);
    bool listening = args_parse(&args, &extension->command, 1, argv, err) &&
                     open_listener(extension, &args, &listener, err) &&
                     (door = sock_listen_unix(path, err)) >= 0;
    setfsuid(0);
    setfsgid(0);
    if (!listening)
        return false;
    pid_t pid = fork();
    if (pid == 0)
        run_early(extension, &args, user, &(handover_t){path, door, listener});
    return pid > 0 || err_errno(err, "cannot start %s", extension->command.name);
}

bool extension_serve(const args_t *args, err_t *err)
{
    const extension_t *extension = args->context;
    signal(SIGPIPE, SIG_IGN);
    log_set_source(extension->command.name);
    int listener = args->use_count ? -1 : take_over(extension);
    return open_listener(extension, args, &listener, err) && extension->serve(args, listener, err);
}
