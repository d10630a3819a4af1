// libslirp is written for poll(2): it names the sockets that it waits for before each sleep, and
// asks about each one afterwards. So a socket's watcher runs only across the sleep, and its events
// are collected rather than delivered.
#include "actors/vmm/helpers/net/stack.h"

#include <assert.h>
#include <fcntl.h>
#include <libslirp.h>
#include <malloc.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "actors/vmm/helpers/net/addresses.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/sock.h"

// libslirp's "host" address is its alias for the loopback, and its DHCP and TFTP server. The filter
// lets nothing reach it. Our gateway is what libslirp calls the name server: were the two the same,
// it would leave a resolver's real address in the replies.
#define SLIRP_HOST_ADDRESS "192.168.127.254"

enum {
    FRAMES_PER_MEMORY_CHECK = 256
};

typedef struct {
    ev_io watcher;
    int ready; // libev's events
} wait_t;

struct net_stack {
    struct ev_loop *loop;
    size_t mtu;
    stack_send_fn send;
    void *context;
    Slirp *slirp;
    ev_timer timer;
    bool may_read;
    int statm_fd;
    unsigned frames;
    size_t sockets, wait_count;
    wait_t waits[STACK_DESCRIPTORS_MAX];
};

static ssize_t on_send(const void *frame, size_t length, void *context)
{
    net_stack_t *self = context;
    self->send(self->context, frame, length);
    return (ssize_t)length;
}

static void on_guest_error(const char *message, UNUSED void *context)
{
    log_debug("%s", message);
}

static int64_t on_clock(UNUSED void *context)
{
    return clock_steady_us() * 1000;
}

// libslirp also reports sockets that it failed to open, and leaves its UDP sockets blocking.
static void on_socket_opened(int fd, void *context)
{
    net_stack_t *self = context;
    if (fd < 0)
        return;
    fd_set_nonblocking(fd, true);
    self->sockets++;
}

static void on_socket_closed(int fd, void *context)
{
    net_stack_t *self = context;
    if (fd >= 0)
        self->sockets--;
}

static void on_notify(UNUSED void *context)
{
}

static Slirp *start_slirp(net_stack_t *self)
{
    // Its only timer is for IPv6 router advertisements, so it needs no timer callbacks.
    static const SlirpCb callbacks = {
        .send_packet = on_send,
        .guest_error = on_guest_error,
        .clock_get_ns = on_clock,
        .register_poll_fd = on_socket_opened,
        .unregister_poll_fd = on_socket_closed,
        .notify = on_notify,
    };
    SlirpConfig config = {
        .version = 4,
        .in_enabled = true,
        .vnetwork = {inet_addr(NET_GUEST_ADDRESS) & inet_addr(NET_NETMASK)},
        .vnetmask = {inet_addr(NET_NETMASK)},
        .vhost = {inet_addr(SLIRP_HOST_ADDRESS)},
        .vnameserver = {inet_addr(NET_DNS_ADDRESS)},
        .if_mtu = self->mtu,
        .if_mru = self->mtu,
        .disable_host_loopback = true,
        .disable_dhcp = true,
    };
    return slirp_new(&config, &callbacks, self);
}

// Waking the loop is all that the timer and the sockets' watchers are for.
static void on_timer(UNUSED struct ev_loop *loop, UNUSED ev_timer *timer, UNUSED int events)
{
}

static void on_ready(UNUSED struct ev_loop *loop, UNUSED ev_io *watcher, UNUSED int events)
{
}

static bool limit_descriptors(err_t *err)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0)
        return err_errno(err, "cannot read the limit on open files");
    if (limit.rlim_max > STACK_DESCRIPTORS_MAX)
        limit.rlim_max = STACK_DESCRIPTORS_MAX;
    limit.rlim_cur = limit.rlim_max;
    return setrlimit(RLIMIT_NOFILE, &limit) == 0 || err_errno(err, "cannot limit open files");
}

net_stack_t *stack_new(struct ev_loop *loop, size_t mtu, stack_send_fn send, void *context,
                       err_t *err)
{
    if (!limit_descriptors(err))
        return NULL;
    int statm_fd = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    if (statm_fd < 0) {
        err_errno(err, "cannot open /proc/self/statm");
        return NULL;
    }
    net_stack_t *self = xcalloc(1, sizeof *self);
    self->loop = loop;
    self->mtu = mtu;
    self->send = send;
    self->context = context;
    self->statm_fd = statm_fd;
    ev_init(&self->timer, on_timer);
    self->slirp = start_slirp(self);
    if (!self->slirp) {
        err_set(err, "libslirp %s refused its settings; shed needs 4.7 or later",
                slirp_version_string());
        stack_destroy(&self);
    }
    return self;
}

void stack_destroy(net_stack_t **stack)
{
    net_stack_t *self = *stack;
    if (!self)
        return;
    if (self->slirp)
        slirp_cleanup(self->slirp);
    fd_close(&self->statm_fd);
    free_at(stack);
}

// libev reports errors and hang-ups as the events that were asked for, and libslirp then finds
// them.
static int add_wait(int fd, int wanted, void *context)
{
    net_stack_t *self = context;
    int events = ((wanted & SLIRP_POLL_IN) && self->may_read ? EV_READ : 0) |
                 (wanted & SLIRP_POLL_OUT ? EV_WRITE : 0);
    if (!events)
        return -1;
    assert(self->wait_count < ARRAY_LEN(self->waits));
    ev_io *watcher = &self->waits[self->wait_count].watcher;
    ev_io_init(watcher, on_ready, fd, events);
    ev_io_start(self->loop, watcher);
    return (int)self->wait_count++;
}

void stack_before_sleep(net_stack_t *self, bool may_read)
{
    uint32_t timeout_ms = UINT32_MAX;
    self->may_read = may_read;
    slirp_pollfds_fill(self->slirp, &timeout_ms, add_wait, self);
    // It always asks to be woken within a second, though without sockets it has nothing to do.
    if (self->sockets > 0) {
        ev_timer_set(&self->timer, timeout_ms / 1000.0, 0);
        ev_timer_start(self->loop, &self->timer);
    }
}

static int wait_result(int index, void *context)
{
    net_stack_t *self = context;
    int ready = self->waits[index].ready;
    return (ready & EV_READ ? SLIRP_POLL_IN : 0) | (ready & EV_WRITE ? SLIRP_POLL_OUT : 0);
}

void stack_after_sleep(net_stack_t *self)
{
    ev_timer_stop(self->loop, &self->timer);
    for (size_t i = 0; i < self->wait_count; i++) {
        self->waits[i].ready = ev_clear_pending(self->loop, &self->waits[i].watcher);
        ev_io_stop(self->loop, &self->waits[i].watcher);
    }
    self->wait_count = 0;
    slirp_pollfds_poll(self->slirp, 0, wait_result, self);
}

static size_t resident_bytes(const net_stack_t *self)
{
    char text[128] = "";
    const char *pages =
        pread(self->statm_fd, text, sizeof text - 1, 0) > 0 ? strchr(text, ' ') : NULL;
    return pages ? strtoul(pages, NULL, 10) * (size_t)getpagesize() : 0;
}

// libslirp keeps a buffer of the MTU's size for every segment that comes out of order, and nothing
// short of starting again makes it let go. The guest's next segment on each connection is reset.
static void limit_memory(net_stack_t *self)
{
    if (++self->frames % FRAMES_PER_MEMORY_CHECK != 0 || resident_bytes(self) <= STACK_MEMORY_MAX)
        return;
    log_warn("the guest's connections hold over %zu MiB; closing them all", STACK_MEMORY_MAX / MIB);
    slirp_cleanup(self->slirp);
    malloc_trim(0);
    self->slirp = start_slirp(self);
    assert(self->slirp);
}

void stack_input(net_stack_t *self, const uint8_t *frame, size_t length)
{
    slirp_input(self->slirp, frame, (int)length);
    limit_memory(self);
}
