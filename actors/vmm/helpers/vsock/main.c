// shed-vsock: the vsock device of one QEMU guest, served to host clients on a Unix socket.
#include <stdio.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/vsock/vhost.h"
#include "base/log.h"
#include "base/sock.h"
#include "base/strv.h"
#include "base/text.h"

enum {
    OWN_FDS = 32, // for everything but clients
    HANDSHAKE_SECONDS = 30,
    LINGER_SECONDS = 2,
    EXIT_USAGE = 2,
};

typedef struct {
    int64_t vhost_fd, listen_fd;
} options_t;

static bool parse_options(int argc, char **argv, options_t *options)
{
    *options = (options_t){-1, -1};
    for (int i = 1; i < argc; i += 2) {
        int64_t *fd = str_equal(argv[i], "--vhost-fd")    ? &options->vhost_fd
                      : str_equal(argv[i], "--listen-fd") ? &options->listen_fd
                                                          : NULL;
        if (!fd || i + 1 == argc || !text_to_int(argv[i + 1], 0, INT32_MAX, fd))
            return false;
    }
    return options->vhost_fd >= 0 && options->listen_fd >= 0;
}

static bool prepare_socket(int fd, bool listening, err_t *err)
{
    int listens;
    socklen_t size = sizeof listens;
    if (getsockopt(fd, SOL_SOCKET, SO_ACCEPTCONN, &listens, &size) != 0)
        return err_errno(err, "cannot use descriptor %d", fd);
    if ((listens != 0) != listening)
        return err_set(err, "descriptor %d is not a %s socket", fd,
                       listening ? "listening" : "connected");
    fd_set_nonblocking(fd, true);
    return true;
}

// Raises the limit on open files, and returns how many clients it has room for.
static size_t make_room_for_clients(void)
{
    struct rlimit files = {0};
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = MIN(files.rlim_max, DEVICE_CONNECTIONS_MAX + OWN_FDS);
    setrlimit(RLIMIT_NOFILE, &files);
    size_t clients = files.rlim_cur > OWN_FDS ? files.rlim_cur - OWN_FDS : 0;
    if (clients < DEVICE_CONNECTIONS_MAX)
        log_warn("only %zu connections to the guest fit; raise the hard limit on open files to %d",
                 clients, DEVICE_CONNECTIONS_MAX + OWN_FDS);
    return clients;
}

static bool serve(struct ev_loop *loop, int vhost_fd, int listen_fd, err_t *err)
{
    if (!prepare_socket(vhost_fd, false, err) || !prepare_socket(listen_fd, true, err))
        return false;
    device_limits_t limits = {.connections = make_room_for_clients(),
                              .handshake_seconds = HANDSHAKE_SECONDS,
                              .linger_seconds = LINGER_SECONDS};
    if (!confine(STRINGS("accept4", "recvfrom", "recvmsg", "sendmsg", "shutdown"), err))
        return false;
    device_t *device = device_new(loop, listen_fd, &limits, err);
    if (!device)
        return false;
    vhost_t *vhost = vhost_new(loop, vhost_fd, device);
    ev_run(loop, 0);
    bool served = !vhost_failure(vhost) || err_set(err, "%s", vhost_failure(vhost));
    vhost_destroy(&vhost);
    device_destroy(&device);
    return served;
}

int main(int argc, char **argv)
{
    log_set_source("shed-vsock");
    options_t options;
    if (!parse_options(argc, argv, &options)) {
        fputs("usage: shed-vsock --vhost-fd FD --listen-fd FD\n"
              "Serves the vsock device of a QEMU guest. shed-server starts one for each VM.\n",
              stderr);
        return EXIT_USAGE;
    }
    struct ev_loop *loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV);
    if (!loop) {
        log_error("cannot create an event loop");
        return EXIT_FAILURE;
    }
    err_t err = {0};
    bool served = serve(loop, (int)options.vhost_fd, (int)options.listen_fd, &err);
    if (!served)
        log_error("%s", err.text);
    ev_loop_destroy(loop);
    return served ? EXIT_SUCCESS : EXIT_FAILURE;
}
