#include "agent/reverse.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/stat.h>
#include <unistd.h>

#include "agent/account.h"
#include "agent/link.h"
#include "agent/loopback.h"
#include "base/file.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/text.h"
#include "proto/proxy.h"

#define CLAIM_S 30.0
#define ACCEPT_RETRY_S 0.1
#define SOCKET_NAME "socket"

enum {
    UNCLAIMED_MAX = 64, // for each listener; more wait in the kernel's backlog
    PORT_PICKS_MAX = 16,
};

typedef struct {
    call_t *call;
    int fds[2];
    ev_io ready[2];
    ev_timer retry;
    size_t unclaimed;
    char *folder; // of a Unix socket
    int folder_fd;
} reverse_t;

// An accepted connection that waits for its CLAIM.
typedef struct arrival {
    LIST_ENTRY(arrival) place;
    reverse_t *listener;
    int64_t id;
    int fd;
    ev_timer expiry;
} arrival_t;

static LIST_HEAD(, arrival) arrivals;

static void settle(void *owner)
{
    reverse_t *self = owner;
    bool room = self->unclaimed < UNCLAIMED_MAX && buf_len(&self->call->out) == 0 &&
                !ev_is_active(&self->retry);
    for (size_t i = 0; i < ARRAY_LEN(self->fds); i++)
        io_watch(&self->ready[i], room && self->fds[i] >= 0);
}

static void forget(arrival_t *arrival)
{
    ev_timer_stop(EV_DEFAULT, &arrival->expiry);
    LIST_REMOVE(arrival, place);
    fd_close(&arrival->fd);
    arrival->listener->unclaimed--;
    settle(arrival->listener);
    free(arrival);
}

static void on_expiry(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    forget(timer->data);
}

static proxy_accept_t describe(int fd)
{
    proxy_accept_t accepted = {.address = "local"};
    // Not a counter, so that a late claim cannot take a connection of the next agent's.
    os_random(&accepted.id, sizeof accepted.id);
    accepted.id &= INT64_MAX;
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } peer = {.v6 = {0}};
    getpeername(fd, &peer.any, &(socklen_t){sizeof peer});
    int family = peer.any.sa_family;
    if (family == AF_INET || family == AF_INET6) {
        inet_ntop(family, family == AF_INET ? (void *)&peer.v4.sin_addr : &peer.v6.sin6_addr,
                  accepted.address, sizeof accepted.address);
        accepted.port = ntohs(peer.v4.sin_port);
    }
    return accepted;
}

static void announce(reverse_t *self, int fd)
{
    proxy_accept_t accepted = describe(fd);
    arrival_t *arrival = xcalloc(1, sizeof *arrival);
    *arrival = (arrival_t){.listener = self, .id = accepted.id, .fd = fd};
    ev_timer_init(&arrival->expiry, on_expiry, CLAIM_S, 0);
    arrival->expiry.data = arrival;
    ev_timer_start(EV_DEFAULT, &arrival->expiry);
    LIST_INSERT_HEAD(&arrivals, arrival, place);
    self->unclaimed++;
    proxy_accept_append(&self->call->out, &accepted);
    call_send(self->call);
}

static void on_ready(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    reverse_t *self = watcher->data;
    int fd = sock_accept(watcher->fd);
    if (fd >= 0)
        announce(self, fd);
    else if (!io_would_block(fd) && errno != ECONNABORTED)
        ev_timer_again(loop, &self->retry);
    settle(self);
}

static void on_retry(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    ev_timer_stop(loop, timer);
    settle(timer->data);
}

static void destroy(void *owner)
{
    reverse_t *self = owner;
    for (arrival_t *each = LIST_FIRST(&arrivals), *next; each; each = next) {
        next = LIST_NEXT(each, place);
        if (each->listener == self)
            forget(each);
    }
    ev_timer_stop(EV_DEFAULT, &self->retry);
    for (size_t i = 0; i < ARRAY_LEN(self->fds); i++) {
        io_watch(&self->ready[i], false);
        if (self->folder)
            fd_close(&self->fds[i]);
        else
            loopback_close(&self->fds[i]);
    }
    if (self->folder) {
        unlinkat(self->folder_fd, SOCKET_NAME, 0);
        rmdir(self->folder);
    }
    fd_close(&self->folder_fd);
    free(self->folder);
    free(self);
}

static reverse_t *reverse_new(call_t *call)
{
    reverse_t *self = xcalloc(1, sizeof *self);
    *self = (reverse_t){.call = call, .fds = {-1, -1}, .folder_fd = -1};
    return self;
}

// Accepting begins once the answer has been sent.
static void serve(reverse_t *self)
{
    for (size_t i = 0; i < ARRAY_LEN(self->fds); i++) {
        ev_io_init(&self->ready[i], on_ready, self->fds[i], EV_READ);
        self->ready[i].data = self;
    }
    ev_timer_init(&self->retry, on_retry, 0, ACCEPT_RETRY_S);
    self->retry.data = self;
    call_hold(self->call, settle, destroy, self);
    call_send(self->call);
}

// A guest without IPv6 is served on one family, but a port is never shared with another program.
static bool bind_both(reverse_t *self, int port)
{
    if ((self->fds[0] = loopback_listen(AF_INET, port)) < 0)
        return false;
    self->fds[1] = loopback_listen(AF_INET6, sock_port(self->fds[0]));
    if (self->fds[1] < 0 && errno != EAFNOSUPPORT && errno != EADDRNOTAVAIL)
        loopback_close(&self->fds[0]);
    return self->fds[0] >= 0;
}

void reverse_listen(call_t *call, const char *operand)
{
    int port = 0;
    if (!str_equal(operand, "0") && !port_parse(operand, &port)) {
        call_refuse(call, "invalid port: %s", operand);
        return;
    }
    reverse_t *self = reverse_new(call);
    for (int picks = 1; !bind_both(self, port); picks++) {
        if (port != 0 || picks == PORT_PICKS_MAX) {
            call_refuse(call, "cannot listen on port %d: %s", port, strerror(errno));
            destroy(self);
            return;
        }
    }
    buf_printf(&call->out, "OK %d\n", sock_port(self->fds[0]));
    serve(self);
}

// The folder is handed over last, so until then nobody else can put anything in it.
static bool bind_private(reverse_t *self, const account_t *user, err_t *err)
{
    bool guest = self->call->settings->guest;
    // /run is in memory, so a full disk is no obstacle and nothing outlives the boot.
    autofree char *folder = xasprintf("%s/shed-XXXXXX", guest ? "/run" : "/tmp");
    if (!mkdtemp(folder))
        return err_errno(err, "cannot make %s", folder);
    self->folder = xstrdup(folder);
    self->folder_fd = open(folder, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    autofree char *path = path_join(folder, SOCKET_NAME);
    if ((self->fds[0] = sock_listen_unix(path, err)) < 0)
        return false;
    if (chmod(path, 0600) != 0 || (guest && (chown(path, user->uid, user->gid) != 0 ||
                                             chown(folder, user->uid, user->gid) != 0)))
        return err_errno(err, "cannot give %s to %s", path, user->name);
    return true;
}

void reverse_listen_unix(call_t *call, UNUSED const char *operand)
{
    reverse_t *self = reverse_new(call);
    const settings_t *settings = call->settings;
    __attribute__((cleanup(account_free))) account_t user = {0};
    err_t err;
    if (!account_load(settings->etc, settings->guest ? GUEST_USER : NULL, &user, &err) ||
        !bind_private(self, &user, &err)) {
        call_refuse(call, "%s", err.text);
        destroy(self);
        return;
    }
    buf_printf(&call->out, "OK %s/" SOCKET_NAME "\n", self->folder);
    serve(self);
}

void reverse_claim(call_t *call, const char *operand)
{
    int64_t id;
    arrival_t *each = text_to_int(operand, 0, INT64_MAX, &id) ? LIST_FIRST(&arrivals) : NULL;
    while (each && each->id != id)
        each = LIST_NEXT(each, place);
    if (!each) {
        call_refuse(call, "no connection %s is waiting", operand);
        return;
    }
    call_join(call, fd_take(&each->fd));
    forget(each);
}
