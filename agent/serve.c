#include "agent/serve.h"

#include <errno.h>
#include <ev.h>
#include <fcntl.h>
#include <malloc.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

#include "agent/channel.h"
#include "agent/link.h"
#include "agent/outbox.h"
#include "agent/proxy.h"
#include "agent/publish.h"
#include "agent/session.h"
#include "base/json.h"
#include "base/log.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/text.h"
#include "proto/bus.h"
#include "proto/errors.h"

#define ACCEPT_RETRY_S 0.1

typedef struct {
    int port;
    void (*open)(const settings_t *settings, int fd);
} service_t;

static const service_t services[] = {
    {AGENT_PORT_EXEC, session_open},
    {AGENT_PORT_MESSAGES, channel_open},
    {AGENT_PORT_PROXY, proxy_open},
};

// A service's listening socket.
typedef struct {
    const service_t *service;
    const settings_t *settings;
    int fd;
    ev_io ready;
    ev_timer retry;
} door_t;

listeners_t serve_ports(void)
{
    _Static_assert(ARRAY_LEN(services) <= LISTENERS_MAX, "a listener for each service");
    listeners_t listeners = {.count = ARRAY_LEN(services)};
    for (size_t i = 0; i < listeners.count; i++)
        listeners.items[i] = (listener_t){.port = services[i].port, .fd = -1};
    return listeners;
}

// Any process in the guest can dial a vsock port. A Unix socket is guarded by its permissions.
static bool peer_is_host(int fd)
{
    struct sockaddr_vm peer = {0};
    socklen_t size = sizeof peer;
    return getpeername(fd, (struct sockaddr *)&peer, &size) == 0 &&
           (peer.svm_family == AF_UNIX ||
            (peer.svm_family == AF_VSOCK && peer.svm_cid == VMADDR_CID_HOST));
}

static void on_knock(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    door_t *door = watcher->data;
    autoclose int fd = accept4(door->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0 && !io_would_block(fd) && errno != ECONNABORTED) {
        // Short of descriptors or memory, the socket would stay ready and the loop would spin.
        ev_io_stop(loop, &door->ready);
        ev_timer_again(loop, &door->retry);
    } else if (fd >= 0 && link_count() >= LINKS_MAX) {
        log_warn("refused a connection: the limit of %d are open", LINKS_MAX);
    } else if (fd >= 0 && peer_is_host(fd)) {
        door->service->open(door->settings, fd_take(&fd));
    }
}

static void on_retry(struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    door_t *door = watcher->data;
    ev_timer_stop(loop, watcher);
    ev_io_start(loop, &door->ready);
}

static void on_terminate(struct ev_loop *loop, UNUSED ev_signal *watcher, UNUSED int events)
{
    // Commands that the same shutdown kills must not seem to have ended by themselves.
    session_hang_up_all();
    ev_break(loop, EVBREAK_ALL);
}

// Reads "PORT=FD".
static bool inherit(door_t *doors, const char *text, err_t *err)
{
    for (size_t i = 0; i < ARRAY_LEN(services); i++) {
        autofree char *prefix = xasprintf("%d=", services[i].port);
        int64_t fd;
        if (!str_starts(text, prefix) || !text_to_int(text + strlen(prefix), 3, INT32_MAX, &fd))
            continue;
        if (fcntl((int)fd, F_SETFD, FD_CLOEXEC) != 0)
            return err_errno(err, "cannot use --listen-fd %s", text);
        doors[i].fd = (int)fd;
        fd_set_nonblocking(doors[i].fd, true);
        return true;
    }
    return err_set(err, "--listen-fd takes one of the agent's ports as PORT=FD, not '%s'", text);
}

static bool listen_in(door_t *door, const char *folder, err_t *err)
{
    if (!folder)
        return err_set(err, "nothing to listen on for port %d; give --listen-dir DIR",
                       door->service->port);
    autofree char *path = xasprintf("%s/%d.sock", folder, door->service->port);
    mode_t mask = umask(0077);
    door->fd = sock_listen_unix(path, err);
    umask(mask);
    return door->fd >= 0;
}

static bool read_publish_port(const char *text, settings_t *settings)
{
    int64_t port = 0;
    bool read = text && text_to_int(text, 1, UINT16_MAX, &port);
    settings->publish_port = (int)port;
    return read;
}

static bool configure(char **arguments, settings_t *settings, door_t *doors, err_t *err)
{
    const char *folder = NULL;
    for (; *arguments; arguments++) {
        const char *option = *arguments;
        if (str_equal(option, "--guest"))
            settings->guest = true;
        else if (str_equal(option, "--listen-dir") && arguments[1])
            folder = *++arguments;
        else if (str_equal(option, "--etc") && arguments[1])
            settings->etc = *++arguments;
        else if (str_equal(option, "--publish-port") && read_publish_port(arguments[1], settings))
            arguments++;
        else if (!str_equal(option, "--listen-fd") || !arguments[1])
            return err_set(err, "'%s' is unknown or lacks its value; see shed-agent help", option);
        else if (!inherit(doors, *++arguments, err))
            return false;
    }
    if (settings->guest)
        settings->publish_port = PUBLISH_PORT;
    if (settings->guest && folder)
        return err_set(err, "--guest is for a shed's init, and cannot go with --listen-dir");
    for (size_t i = 0; i < ARRAY_LEN(services); i++)
        if (doors[i].fd < 0 && !listen_in(&doors[i], folder, err))
            return false;
    return true;
}

static void prepare_process(void)
{
    signal(SIGPIPE, SIG_IGN);
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
    // A fixed threshold, so that the memory of a large frame always goes back to the kernel.
    mallopt(M_MMAP_THRESHOLD, MIB);
    // jansson would read /dev/urandom, which stalls while a fresh kernel gathers entropy.
    uint32_t seed;
    os_random(&seed, sizeof seed);
    json_object_seed(seed | 1);
}

int serve_main(char **arguments)
{
    settings_t settings = {.etc = "/etc"};
    door_t doors[ARRAY_LEN(services)];
    for (size_t i = 0; i < ARRAY_LEN(services); i++)
        doors[i] = (door_t){.service = &services[i], .settings = &settings, .fd = -1};
    err_t err;
    if (!configure(arguments, &settings, doors, &err)) {
        log_error("%s", err.text);
        return 2;
    }
    prepare_process();
    // With poll(2), every idle tunnel would slow each keystroke. No child touches the loop.
    struct ev_loop *loop = ev_default_loop(EVBACKEND_EPOLL | EVBACKEND_POLL | EVFLAG_NOENV);
    for (door_t *door = doors; door < doors + ARRAY_LEN(doors); door++) {
        ev_io_init(&door->ready, on_knock, door->fd, EV_READ);
        ev_timer_init(&door->retry, on_retry, 0, ACCEPT_RETRY_S);
        door->ready.data = door->retry.data = door;
        ev_io_start(loop, &door->ready);
    }
    ev_signal terminate, interrupt;
    ev_signal_init(&terminate, on_terminate, SIGTERM);
    ev_signal_init(&interrupt, on_terminate, SIGINT);
    ev_set_priority(&terminate, EV_MAXPRI);
    ev_signal_start(loop, &terminate);
    ev_signal_start(loop, &interrupt);
    // A shutdown sends SIGHUP along with SIGTERM.
    if (settings.guest)
        signal(SIGHUP, SIG_IGN);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);

    channel_init();
    if (settings.publish_port)
        publish_start(settings.publish_port);
    ev_run(loop, 0);
    outbox_close(ERR_SHUTTING_DOWN, "the shed's agent is shutting down");
    session_hang_up_all();
    return 0;
}
