// shed-vsock: the vsock device of one QEMU guest, served to host clients on a Unix socket.
#include <sys/param.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/vsock/vhost.h"
#include "base/args.h"
#include "base/log.h"
#include "base/sock.h"
#include "base/strv.h"

enum {
    OWN_FDS = 32, // for everything but clients
    HANDSHAKE_SECONDS = 30,
    LINGER_SECONDS = 2,
};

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

static bool run(const args_t *args, err_t *err)
{
    int64_t vhost_fd = -1, listen_fd = -1;
    if (!args_int(args, "vhost-fd", 0, INT32_MAX, &vhost_fd, err) ||
        !args_int(args, "listen-fd", 0, INT32_MAX, &listen_fd, err))
        return false;
    if (vhost_fd < 0 || listen_fd < 0)
        return err_set(err, "both --vhost-fd and --listen-fd are needed; see --help");
    struct ev_loop *loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV);
    if (!loop)
        return err_errno(err, "cannot create an event loop");
    bool served = serve(loop, (int)vhost_fd, (int)listen_fd, err);
    ev_loop_destroy(loop);
    return served;
}

static const args_command_t program = {
    .name = "shed-vsock",
    .summary = "Serve the vsock device of a QEMU guest",
    .details = "shed-server starts one for each VM. It exits when QEMU does.",
    .flags = ARGS_FLAGS({"vhost-fd", 0, "FD", "A socket connected to QEMU's vhost-user chardev"},
                        {"listen-fd", 0, "FD", "A listening Unix socket for the host's clients"}),
    .run = run,
};

int main(int argc, char **argv)
{
    log_set_source(program.name);
    autoargs args_t args = {0};
    err_t err = {0};
    if (args_parse(&args, &program, argc, argv, &err) && args_run(&args, &err))
        return EXIT_SUCCESS;
    log_error("%s", err.text);
    return EXIT_FAILURE;
}
