// Watchers only record what happened. All work on the rings is done in one bounded pass before the
// loop sleeps, so a pass costs at most one interrupt for each ring. Connections with something to
// send take turns from a queue. The guest's packets are always taken, even with no buffer for an
// answer: Linux stops receiving while its own answers are stuck, so waiting could deadlock.
#include "actors/vmm/helpers/vsock/device.h"

#include <assert.h>
#include <sys/epoll.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <unistd.h>

#include "actors/vmm/helpers/vsock/connection.h"
#include "base/buf.h"
#include "base/log.h"

enum {
    PASS_STEPS = 128, // packets taken, turns given or clients accepted in one pass
    FIRST_PORT = 1 << 30,
    FAULTS_LOGGED_MAX = 10,
};

static const double second_look_seconds = 0.02;
static const double accept_pause_seconds = 0.1;

// A connection lives in the slot that its host port selects.
typedef struct slot {
    connection_t *connection;
    bool queued;
    TAILQ_ENTRY(slot) link;
} slot_t;

struct device {
    connection_setup_t setup;
    size_t limit, count;
    uint32_t ports_used;
    ring_t *to_guest, *from_guest; // NULL while stopped
    int faults_logged;
    ev_io listener, hangups;
    ev_timer accept_pause, second_look;
    ev_prepare pass;
    ev_idle unfinished;
    buf_t refusals; // of packet_t
    TAILQ_HEAD(, slot) turns;
    slot_t slots[DEVICE_CONNECTIONS_MAX];
};

static bool is_up(const device_t *self)
{
    return self->to_guest != NULL;
}

static slot_t *slot_of(device_t *self, uint32_t host_port)
{
    return &self->slots[host_port % DEVICE_CONNECTIONS_MAX];
}

static void set_queued(device_t *self, slot_t *slot, bool queued)
{
    if (queued && !slot->queued)
        TAILQ_INSERT_TAIL(&self->turns, slot, link);
    else if (!queued && slot->queued)
        TAILQ_REMOVE(&self->turns, slot, link);
    slot->queued = queued;
}

// Follows every change to a connection.
static void review(device_t *self, slot_t *slot)
{
    if (!is_up(self) && connection_is_dialling(slot->connection))
        connection_sever(slot->connection);
    set_queued(self, slot, connection_wants_turn(slot->connection));
    if (connection_is_over(slot->connection)) {
        connection_destroy(&slot->connection);
        self->count--;
    }
}

static void on_change(void *owner, uint32_t host_port)
{
    review(owner, slot_of(owner, host_port));
}

// A port comes round again only after 2^30 others, when no packet of its last use is left.
static uint32_t pick_port(device_t *self)
{
    for (;;) {
        uint32_t port = FIRST_PORT + self->ports_used++ % FIRST_PORT;
        if (!slot_of(self, port)->connection)
            return port;
    }
}

static void admit(device_t *self, int fd)
{
    if (self->count < self->limit) {
        uint32_t port = pick_port(self);
        struct epoll_event hangup = {.events = EPOLLONESHOT, .data.u32 = port};
        if (epoll_ctl(self->hangups.fd, EPOLL_CTL_ADD, fd, &hangup) == 0) {
            slot_of(self, port)->connection = connection_new(&self->setup, fd_take(&fd), port);
            self->count++;
        }
    }
    fd_close(&fd);
}

static void on_client(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    device_t *self = watcher->data;
    for (int i = 0; i < PASS_STEPS; i++) {
        int fd = accept4(watcher->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (io_would_block(fd))
            return;
        if (fd < 0) {
            // Out of descriptors or memory, the listener stays readable and the loop would spin.
            ev_io_stop(loop, watcher);
            ev_timer_again(loop, &self->accept_pause);
            return;
        }
        admit(self, fd);
    }
}

static void on_accept_pause(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    device_t *self = timer->data;
    ev_timer_stop(loop, timer);
    ev_io_start(loop, &self->listener);
}

// libev cannot watch for a hangup alone, so the clients are in an epoll set of ours as well.
static void on_hangups(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    device_t *self = watcher->data;
    struct epoll_event hangups[PASS_STEPS];
    int count = epoll_wait(watcher->fd, hangups, PASS_STEPS, 0);
    for (int i = 0; i < count; i++) {
        slot_t *slot = slot_of(self, hangups[i].data.u32);
        connection_hang_up(slot->connection);
        review(self, slot);
    }
}

static void refuse(device_t *self, const packet_t *packet)
{
    // A guest that still reads a closed client's bytes reports credit, and must not be cut short.
    if (packet->op == VIRTIO_VSOCK_OP_RST || packet->op == VIRTIO_VSOCK_OP_CREDIT_UPDATE ||
        buf_len(&self->refusals) == DEVICE_REFUSALS_MAX * sizeof *packet)
        return;
    packet_t reset = {.host_port = packet->host_port,
                      .guest_port = packet->guest_port,
                      .type = packet->type,
                      .op = VIRTIO_VSOCK_OP_RST};
    buf_append(&self->refusals, &reset, sizeof reset);
}

static void route(device_t *self, const packet_t *packet, const chain_t *chain)
{
    slot_t *slot = slot_of(self, packet->host_port);
    if (packet->type == VIRTIO_VSOCK_TYPE_STREAM && slot->connection &&
        connection_receive(slot->connection, packet, chain))
        review(self, slot);
    else
        refuse(self, packet);
}

static void take_packets(device_t *self)
{
    chain_t chain;
    for (int i = 0; i < PASS_STEPS && ring_peek(self->from_guest, 0, false, &chain); i++) {
        packet_t packet;
        if (packet_decode(&chain, &packet))
            route(self, &packet, &chain);
        ring_finish(self->from_guest, &chain, 0);
    }
}

static bool has_output(const device_t *self)
{
    return buf_len(&self->refusals) > 0 || !TAILQ_EMPTY(&self->turns);
}

static void give_turns(device_t *self)
{
    ring_t *ring = self->to_guest;
    for (int i = 0; i < PASS_STEPS && has_output(self) && !ring_run_dry(ring); i++) {
        if (buf_len(&self->refusals) > 0 &&
            packet_send(ring, (const packet_t *)buf_data(&self->refusals)))
            buf_consume(&self->refusals, sizeof(packet_t));
        slot_t *slot = TAILQ_FIRST(&self->turns);
        if (slot && !ring_run_dry(ring)) {
            set_queued(self, slot, false);
            connection_take_turn(slot->connection, ring);
            review(self, slot);
        }
    }
}

static void break_link(device_t *self, const char *fault)
{
    if (self->faults_logged < FAULTS_LOGGED_MAX) {
        self->faults_logged++;
        log_error("the guest's vsock driver broke the rules: %s; restart the shed", fault);
    }
    device_reset(self);
    device_stop(self);
}

// Returns whether work is left that no event will announce.
static bool serve_rings(device_t *self, bool look_again)
{
    take_packets(self);
    give_turns(self);
    bool took = ring_publish(self->from_guest);
    bool gave = ring_publish(self->to_guest);
    if ((took || gave) && look_again)
        ev_timer_again(self->setup.loop, &self->second_look);
    bool can_take = !ring_run_dry(self->from_guest);
    bool can_give = !ring_run_dry(self->to_guest) && has_output(self);
    const char *fault = self->from_guest->fault ? self->from_guest->fault : self->to_guest->fault;
    if (fault)
        break_link(self, fault);
    return can_take || can_give;
}

static void on_pass(struct ev_loop *loop, ev_prepare *watcher, UNUSED int events)
{
    device_t *self = watcher->data;
    if (is_up(self) && serve_rings(self, !ev_is_active(&self->second_look)))
        ev_idle_start(loop, &self->unfinished);
    else
        ev_idle_stop(loop, &self->unfinished);
}

// While it is active the loop does not sleep, which is all it is for.
static void on_unfinished(UNUSED struct ev_loop *loop, UNUSED ev_idle *watcher, UNUSED int events)
{
}

// QEMU's emulation of a single CPU can leave out the guest's memory barriers, and then each side
// may miss the other's wish to be notified. One more pass and interrupt after any work cover that.
static void on_second_look(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    device_t *self = timer->data;
    ev_timer_stop(loop, timer);
    if (is_up(self)) {
        ring_remind(self->from_guest);
        ring_remind(self->to_guest);
    }
}

device_t *device_new(struct ev_loop *loop, int listener, const device_limits_t *limits, err_t *err)
{
    assert(limits->connections <= DEVICE_CONNECTIONS_MAX);
    int hangups = epoll_create1(EPOLL_CLOEXEC);
    if (hangups < 0) {
        err_errno(err, "cannot create an epoll set");
        return NULL;
    }
    device_t *self = xcalloc(1, sizeof *self);
    self->setup = (connection_setup_t){.loop = loop,
                                       .handshake_seconds = limits->handshake_seconds,
                                       .linger_seconds = limits->linger_seconds,
                                       .on_change = on_change,
                                       .owner = self};
    self->limit = limits->connections;
    TAILQ_INIT(&self->turns);
    ev_io_init(&self->listener, on_client, listener, EV_READ);
    ev_io_init(&self->hangups, on_hangups, hangups, EV_READ);
    ev_timer_init(&self->accept_pause, on_accept_pause, 0, accept_pause_seconds);
    ev_timer_init(&self->second_look, on_second_look, 0, second_look_seconds);
    ev_prepare_init(&self->pass, on_pass);
    ev_idle_init(&self->unfinished, on_unfinished);
    self->listener.data = self->hangups.data = self->pass.data = self;
    self->accept_pause.data = self->second_look.data = self;
    ev_io_start(loop, &self->listener);
    ev_io_start(loop, &self->hangups);
    ev_prepare_start(loop, &self->pass);
    return self;
}

void device_destroy(device_t **owned)
{
    device_t *self = *owned;
    if (!self)
        return;
    for (size_t i = 0; i < ARRAY_LEN(self->slots); i++)
        connection_destroy(&self->slots[i].connection);
    struct ev_loop *loop = self->setup.loop;
    ev_io_stop(loop, &self->listener);
    ev_io_stop(loop, &self->hangups);
    ev_timer_stop(loop, &self->accept_pause);
    ev_timer_stop(loop, &self->second_look);
    ev_prepare_stop(loop, &self->pass);
    ev_idle_stop(loop, &self->unfinished);
    close(self->hangups.fd);
    buf_free(&self->refusals);
    free_at(owned);
}

void device_start(device_t *self, ring_t *to_guest, ring_t *from_guest)
{
    self->to_guest = to_guest;
    self->from_guest = from_guest;
    ev_timer_again(self->setup.loop, &self->second_look);
}

void device_stop(device_t *self)
{
    self->to_guest = self->from_guest = NULL;
}

void device_reset(device_t *self)
{
    buf_free(&self->refusals);
    for (size_t i = 0; i < ARRAY_LEN(self->slots); i++) {
        slot_t *slot = &self->slots[i];
        if (slot->connection) {
            connection_sever(slot->connection);
            review(self, slot);
        }
    }
}
