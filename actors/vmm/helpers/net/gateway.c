#include "actors/vmm/helpers/net/gateway.h"

#include <arpa/inet.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/net/filter.h"
#include "actors/vmm/helpers/net/stack.h"
#include "base/log.h"

enum {
    REFUSALS_LOGGED = 20 // enough to explain a failure, and a guest cannot fill the disk
};

// clang-format off
static const char *const syscalls[] = {
    "socket:inet", "connect", "shutdown", "getpeername", "getsockopt", "setsockopt",
    "sendto", "recvfrom", "recvmsg", "ioctl:unread",
    // libslirp follows /etc/resolv.conf, which a network manager may later link to its own.
    "read:/etc/resolv.conf", "read:/run/systemd/resolve/resolv.conf",
    "read:/run/NetworkManager/resolv.conf", "read:/run/resolvconf/resolv.conf",
    "stat", "newfstatat", "statx", "pread64",
    NULL,
};
// clang-format on

typedef struct {
    struct ev_loop *loop;
    link_t *link;
    net_stack_t *stack;
    filter_t filter;
    int route_fd, refusals;
    ev_io reader, writer;
    ev_prepare before_sleep;
    ev_check after_sleep;
} gateway_t;

static route_t find_route(void *context, uint32_t address)
{
    gateway_t *self = context;
    return route_find(self->route_fd, address);
}

static void send_frame(void *context, const void *frame, size_t length)
{
    gateway_t *self = context;
    link_send(self->link, frame, length);
}

static void log_refusal(gateway_t *self, const packet_t *packet)
{
    if (self->refusals == REFUSALS_LOGGED)
        return;
    self->refusals++;
    log_info("refused %s port %u: a shed cannot reach its host or link-local addresses%s",
             inet_ntoa((struct in_addr){htonl(packet->destination)}), packet->port,
             self->refusals == REFUSALS_LOGGED ? "; further refusals are not logged" : "");
}

static void on_frame(void *context, const uint8_t *frame, size_t length)
{
    gateway_t *self = context;
    packet_t packet;
    uint8_t reply[REFUSAL_MAX];
    switch (filter_frame(&self->filter, frame, length, &packet)) {
    case VERDICT_PASS:
        stack_input(self->stack, frame, length);
        break;
    case VERDICT_PROHIBIT:
        log_refusal(self, &packet);
        link_send(self->link, reply, packet_prohibit(&packet, self->filter.gateway, reply));
        break;
    case VERDICT_UNREACHABLE:
        link_send(self->link, reply, packet_unreachable(&packet, self->filter.gateway, reply));
        break;
    case VERDICT_DROP:
        break;
    }
}

static void on_readable(struct ev_loop *loop, ev_io *reader, UNUSED int events)
{
    gateway_t *self = reader->data;
    if (!link_receive(self->link, on_frame, self))
        ev_break(loop, EVBREAK_ALL);
}

// The link is flushed before the next sleep, which this watcher has brought about.
static void on_writable(struct ev_loop *loop, ev_io *writer, UNUSED int events)
{
    ev_io_stop(loop, writer);
}

static void on_before_sleep(struct ev_loop *loop, ev_prepare *watcher, UNUSED int events)
{
    gateway_t *self = watcher->data;
    size_t unsent = link_flush(self->link);
    if (unsent > 0)
        ev_io_start(loop, &self->writer);
    stack_before_sleep(self->stack, unsent < LINK_CONGESTED);
}

static void on_after_sleep(UNUSED struct ev_loop *loop, ev_check *watcher, UNUSED int events)
{
    gateway_t *self = watcher->data;
    stack_after_sleep(self->stack);
}

static void watch(gateway_t *self)
{
    ev_io_init(&self->reader, on_readable, link_fd(self->link), EV_READ);
    ev_io_init(&self->writer, on_writable, link_fd(self->link), EV_WRITE);
    ev_prepare_init(&self->before_sleep, on_before_sleep);
    ev_check_init(&self->after_sleep, on_after_sleep);
    ev_set_priority(&self->after_sleep, EV_MAXPRI);
    self->reader.data = self->before_sleep.data = self->after_sleep.data = self;
    ev_io_start(self->loop, &self->reader);
    ev_prepare_start(self->loop, &self->before_sleep);
    ev_check_start(self->loop, &self->after_sleep);
}

static bool set_up(gateway_t *self, link_kind_t kind, int fd, size_t mtu, err_t *err)
{
    self->link = link_new(kind, fd, err);
    if (!self->link)
        return false;
    self->route_fd = route_open(err);
    if (self->route_fd < 0)
        return false;
    self->filter = filter_make(mtu, find_route, self);
    // The stack's watchers are started afresh for each sleep, which costs poll(2) nothing.
    self->loop = ev_loop_new(EVBACKEND_POLL | EVFLAG_NOENV);
    if (!self->loop)
        return err_set(err, "cannot make an event loop");
    self->stack = stack_new(self->loop, mtu, send_frame, self, err);
    return self->stack != NULL;
}

bool gateway_run(link_kind_t kind, int fd, size_t mtu, err_t *err)
{
    gateway_t self = {.route_fd = -1};
    bool ready = set_up(&self, kind, fd, mtu, err) && confine(syscalls, err);
    if (ready) {
        watch(&self);
        ev_run(self.loop, 0);
    }
    stack_destroy(&self.stack);
    if (self.loop)
        ev_loop_destroy(self.loop);
    fd_close(&self.route_fd);
    link_destroy(&self.link);
    return ready;
}
