// Bytes for the guest wait in the client's socket until the guest has credit and a buffer, and are
// then read straight into that buffer. Bytes from the guest go straight to the socket; what does
// not fit waits in `backlog`, which our credit bounds. Control packets are never queued: what the
// guest is owed is computed from the state, as are the watchers.
//
// When the client closes, the guest is told at once that nobody listens. The end of the stream
// must follow the client's last bytes, so a guest that neither reads them nor has ended its own
// direction is reset after the linger time.
#include "actors/vmm/helpers/vsock/connection.h"

#include <stdio.h>
#include <string.h>
#include <sys/param.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/text.h"

enum {
    TURN_BYTES = 64 * 1024, // also the largest packet that Linux takes
    TURN_CHAINS = 16,
    LINGER_PROBES = 4,
};

typedef enum {
    PHASE_GREETING, // the CONNECT line is not whole yet
    PHASE_DIALLING, // the guest is owed a request
    PHASE_RINGING,  // the guest has not answered it
    PHASE_OPEN,
    PHASE_RESETTING, // the guest is owed a reset
    PHASE_ENDED,     // at most the backlog is left
} phase_t;

struct connection {
    const connection_setup_t *setup;
    int fd;
    ev_io reader, writer;
    ev_timer deadline, linger;
    phase_t phase;
    uint32_t host_port, guest_port;
    char line[CONNECT_LINE_MAX];
    size_t line_length;

    // Towards the guest. All byte counts wrap.
    bool readable, client_done, hung_up;
    uint32_t sent, guest_window, guest_forwarded;
    uint32_t shutdown_told;
    int idle_probes;
    bool probe_owed;

    // From the guest.
    buf_t backlog;
    bool guest_done, client_deaf, end_passed_on;
    uint32_t forwarded, forwarded_told;
    bool credit_asked;
};

static uint32_t credit_of(const connection_t *self)
{
    uint32_t unread = self->sent - self->guest_forwarded;
    return unread < self->guest_window ? self->guest_window - unread : 0;
}

static uint32_t shutdown_of(const connection_t *self)
{
    return (self->client_done ? VIRTIO_VSOCK_SHUTDOWN_SEND : 0) |
           (self->client_deaf ? VIRTIO_VSOCK_SHUTDOWN_RCV : 0);
}

static bool owes_credit(const connection_t *self)
{
    // Newer Linux keeps no more in flight than its own window, however large ours is.
    uint32_t window = MIN(self->guest_window, CONNECTION_WINDOW);
    return self->credit_asked || self->forwarded - self->forwarded_told > window / 4;
}

// What the next packet for the guest would be.
static uint16_t next_op(const connection_t *self)
{
    if (self->phase == PHASE_DIALLING)
        return VIRTIO_VSOCK_OP_REQUEST;
    if (self->phase == PHASE_RESETTING)
        return VIRTIO_VSOCK_OP_RST;
    if (self->phase != PHASE_OPEN)
        return VIRTIO_VSOCK_OP_INVALID;
    if (shutdown_of(self) != self->shutdown_told)
        return VIRTIO_VSOCK_OP_SHUTDOWN;
    if (self->readable && credit_of(self) > 0)
        return VIRTIO_VSOCK_OP_RW;
    if (self->probe_owed)
        return VIRTIO_VSOCK_OP_CREDIT_REQUEST;
    return owes_credit(self) ? VIRTIO_VSOCK_OP_CREDIT_UPDATE : VIRTIO_VSOCK_OP_INVALID;
}

// Makes the client's writes fail. Bytes left in the socket would turn our close into an error.
static void stop_reading(connection_t *self)
{
    if (self->client_done)
        return;
    self->client_done = true;
    self->readable = false;
    shutdown(self->fd, SHUT_RD);
    char discarded[16 * KIB];
    while (read(self->fd, discarded, sizeof discarded) > 0)
        continue;
}

static void stop_writing(connection_t *self)
{
    self->client_deaf = true;
    buf_free(&self->backlog);
}

static void watch(struct ev_loop *loop, ev_io *watcher, bool wanted)
{
    if (wanted)
        ev_io_start(loop, watcher);
    else
        ev_io_stop(loop, watcher);
}

// Brings the socket and the watchers in line with the state.
static void settle(connection_t *self)
{
    struct ev_loop *loop = self->setup->loop;
    bool open = self->phase == PHASE_OPEN;
    bool ending = self->phase > PHASE_OPEN;
    bool flushed = buf_len(&self->backlog) == 0;
    watch(loop, &self->reader,
          self->phase == PHASE_GREETING || (open && !self->readable && !self->client_done));
    watch(loop, &self->writer, !flushed);
    if (self->phase >= PHASE_OPEN)
        ev_timer_stop(loop, &self->deadline);
    if (!open || !self->hung_up || self->guest_done)
        ev_timer_stop(loop, &self->linger);
    else if (!ev_is_active(&self->linger))
        ev_timer_again(loop, &self->linger);

    if (ending) {
        stop_reading(self);
        if (flushed)
            fd_close(&self->fd);
    } else if (self->guest_done && flushed && !self->end_passed_on) {
        self->end_passed_on = true;
        shutdown(self->fd, SHUT_WR);
    }
}

// Ends a watcher's callback. The connection may be gone afterwards.
static void report(connection_t *self)
{
    settle(self);
    self->setup->on_change(self->setup->owner, self->host_port);
}

static void reset(connection_t *self)
{
    self->phase = self->phase < PHASE_RINGING ? PHASE_ENDED : PHASE_RESETTING;
}

static bool parse_line(connection_t *self)
{
    static const char verb[] = "CONNECT ";
    if (memchr(self->line, '\0', self->line_length))
        return false;
    self->line[self->line_length - 1] = '\0';
    int64_t port;
    if (!str_starts(self->line, verb) ||
        !text_to_int(text_trim(self->line + strlen(verb)), 0, UINT32_MAX, &port))
        return false;
    self->guest_port = (uint32_t)port;
    return true;
}

// Takes nothing from the socket beyond the line's end.
static void read_line(connection_t *self)
{
    char *end = self->line + self->line_length;
    ssize_t count = recv(self->fd, end, sizeof self->line - self->line_length, MSG_PEEK);
    if (io_would_block(count))
        return;
    char *newline = count > 0 ? memchr(end, '\n', (size_t)count) : NULL;
    if (newline)
        count = newline + 1 - end;
    if (count <= 0 || read(self->fd, end, (size_t)count) != count) {
        reset(self);
        return;
    }
    self->line_length += (size_t)count;
    if (newline && parse_line(self))
        self->phase = PHASE_DIALLING;
    else if (newline || self->line_length == sizeof self->line)
        reset(self);
}

static bool is_at_end(int fd)
{
    char byte;
    ssize_t count = recv(fd, &byte, 1, MSG_PEEK);
    return count <= 0 && !io_would_block(count);
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    connection_t *self = watcher->data;
    if (self->phase == PHASE_GREETING)
        read_line(self);
    else if (credit_of(self) == 0 && is_at_end(self->fd))
        stop_reading(self); // the end of a stream needs no credit
    else
        self->readable = true;
    report(self);
}

// Returns how many bytes the client took.
static size_t write_client(connection_t *self, struct iovec *parts, size_t count)
{
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = count};
    ssize_t written = sendmsg(self->fd, &message, MSG_NOSIGNAL);
    if (written < 0 && !io_would_block(written))
        stop_writing(self);
    return written < 0 ? 0 : (size_t)written;
}

static void on_writable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    connection_t *self = watcher->data;
    struct iovec part = {(void *)buf_data(&self->backlog), buf_len(&self->backlog)};
    size_t written = write_client(self, &part, 1);
    self->forwarded += (uint32_t)written;
    buf_consume(&self->backlog, written);
    if (buf_len(&self->backlog) == 0)
        buf_free(&self->backlog);
    report(self);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    reset(timer->data);
    report(timer->data);
}

// Linux volunteers credit only in large steps, so a slow reader's progress has to be asked for.
static void on_linger(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    connection_t *self = timer->data;
    if (credit_of(self) == 0 && ++self->idle_probes == LINGER_PROBES)
        reset(self);
    self->probe_owed = true;
    report(self);
}

connection_t *connection_new(const connection_setup_t *setup, int fd, uint32_t host_port)
{
    connection_t *self = xcalloc(1, sizeof *self);
    self->setup = setup;
    self->fd = fd;
    self->host_port = host_port;
    ev_io_init(&self->reader, on_readable, fd, EV_READ);
    ev_io_init(&self->writer, on_writable, fd, EV_WRITE);
    ev_timer_init(&self->deadline, on_deadline, setup->handshake_seconds, 0);
    ev_timer_init(&self->linger, on_linger, 0, setup->linger_seconds / LINGER_PROBES);
    self->reader.data = self->writer.data = self->deadline.data = self->linger.data = self;
    ev_timer_start(setup->loop, &self->deadline);
    settle(self);
    return self;
}

void connection_destroy(connection_t **self)
{
    if (!*self)
        return;
    (*self)->phase = PHASE_ENDED;
    stop_writing(*self);
    settle(*self);
    free_at(self);
}

static void receive_response(connection_t *self)
{
    self->phase = PHASE_OPEN;
    char line[CONNECT_LINE_MAX];
    struct iovec part = {line, (size_t)snprintf(line, sizeof line, "OK %u\n", self->host_port)};
    // These are the socket's first bytes, so only a client that has left does not take them.
    if (write_client(self, &part, 1) != part.iov_len)
        stop_writing(self);
}

static void receive_data(connection_t *self, const chain_t *chain, size_t length)
{
    if (self->guest_done || length > CONNECTION_WINDOW - buf_len(&self->backlog)) {
        reset(self);
        return;
    }
    struct iovec parts[CHAIN_PARTS_MAX];
    size_t written = 0;
    if (!self->client_deaf && buf_len(&self->backlog) == 0)
        written = write_client(self, parts, chain_slice(chain, PACKET_HEADER_SIZE, length, parts));
    self->forwarded += (uint32_t)written;
    if (self->client_deaf)
        return;
    size_t count = chain_slice(chain, PACKET_HEADER_SIZE + written, length - written, parts);
    for (size_t i = 0; i < count; i++)
        buf_append(&self->backlog, parts[i].iov_base, parts[i].iov_len);
}

static void receive_shutdown(connection_t *self, uint32_t flags)
{
    if (flags & VIRTIO_VSOCK_SHUTDOWN_SEND)
        self->guest_done = true;
    if (flags & VIRTIO_VSOCK_SHUTDOWN_RCV)
        stop_reading(self);
    // A reset is the answer that frees the guest's socket.
    if ((flags & SHUTDOWN_BOTH) == SHUTDOWN_BOTH)
        reset(self);
}

bool connection_receive(connection_t *self, const packet_t *packet, const chain_t *chain)
{
    bool open = self->phase == PHASE_OPEN;
    if (packet->host_port != self->host_port || packet->guest_port != self->guest_port ||
        (!open && self->phase != PHASE_RINGING))
        return false;
    self->guest_window = packet->window;
    self->guest_forwarded = packet->forwarded;
    if (packet->op == VIRTIO_VSOCK_OP_RST)
        self->phase = PHASE_ENDED;
    else if (!open && packet->op == VIRTIO_VSOCK_OP_RESPONSE)
        receive_response(self);
    else if (open && packet->op == VIRTIO_VSOCK_OP_RW)
        receive_data(self, chain, packet->length);
    else if (open && packet->op == VIRTIO_VSOCK_OP_SHUTDOWN)
        receive_shutdown(self, packet->flags);
    else if (open && packet->op == VIRTIO_VSOCK_OP_CREDIT_REQUEST)
        self->credit_asked = true;
    else if (packet->op != VIRTIO_VSOCK_OP_CREDIT_UPDATE)
        reset(self);
    settle(self);
    return true;
}

// Every packet carries our credit, so whoever asks for a header must send it.
static packet_t stamp_header(connection_t *self, uint16_t op)
{
    self->forwarded_told = self->forwarded;
    self->credit_asked = false;
    return (packet_t){.host_port = self->host_port,
                      .guest_port = self->guest_port,
                      .type = VIRTIO_VSOCK_TYPE_STREAM,
                      .op = op,
                      .window = CONNECTION_WINDOW,
                      .forwarded = self->forwarded};
}

// Fills several of the guest's buffers with one read.
static void send_data(connection_t *self, ring_t *ring)
{
    chain_t chains[TURN_CHAINS];
    struct iovec parts[TURN_CHAINS * CHAIN_PARTS_MAX];
    size_t chain_count = 0, part_count = 0;
    size_t allowed = MIN(credit_of(self), TURN_BYTES);
    while (allowed > 0 && chain_count < TURN_CHAINS &&
           packet_find_room(ring, chain_count, &chains[chain_count])) {
        const chain_t *chain = &chains[chain_count++];
        part_count += chain_slice(chain, PACKET_HEADER_SIZE, allowed, parts + part_count);
        allowed -= MIN(allowed, chain->length - PACKET_HEADER_SIZE);
    }
    if (chain_count == 0)
        return;

    self->readable = false;
    ssize_t result = readv(self->fd, parts, (int)part_count);
    if (result <= 0) {
        if (!io_would_block(result))
            stop_reading(self);
        return;
    }
    size_t left = (size_t)result;
    self->sent += (uint32_t)left;
    self->idle_probes = 0;
    for (size_t i = 0; i < chain_count && left > 0; i++) {
        packet_t packet = stamp_header(self, VIRTIO_VSOCK_OP_RW);
        packet.length = (uint32_t)MIN(left, chains[i].length - PACKET_HEADER_SIZE);
        packet_finish(ring, &chains[i], &packet);
        left -= packet.length;
    }
}

static void send_control(connection_t *self, ring_t *ring, uint16_t op)
{
    chain_t chain;
    if (!packet_find_room(ring, 0, &chain))
        return;
    packet_t packet = stamp_header(self, op);
    if (op == VIRTIO_VSOCK_OP_REQUEST)
        self->phase = PHASE_RINGING;
    if (op == VIRTIO_VSOCK_OP_CREDIT_REQUEST)
        self->probe_owed = false;
    if (op == VIRTIO_VSOCK_OP_SHUTDOWN)
        packet.flags = self->shutdown_told = shutdown_of(self);
    // The reset that answers a full shutdown needs no connection to receive it.
    if (op == VIRTIO_VSOCK_OP_RST || packet.flags == SHUTDOWN_BOTH)
        self->phase = PHASE_ENDED;
    packet_finish(ring, &chain, &packet);
}

bool connection_wants_turn(const connection_t *self)
{
    return next_op(self) != VIRTIO_VSOCK_OP_INVALID;
}

void connection_take_turn(connection_t *self, ring_t *ring)
{
    uint16_t op = next_op(self);
    if (op == VIRTIO_VSOCK_OP_RW)
        send_data(self, ring);
    else if (op != VIRTIO_VSOCK_OP_INVALID)
        send_control(self, ring, op);
    settle(self);
}

void connection_hang_up(connection_t *self)
{
    self->hung_up = true;
    stop_writing(self);
    settle(self);
}

void connection_sever(connection_t *self)
{
    if (self->phase != PHASE_GREETING)
        self->phase = PHASE_ENDED;
    settle(self);
}

bool connection_is_dialling(const connection_t *self)
{
    return self->phase == PHASE_DIALLING;
}

bool connection_is_over(const connection_t *self)
{
    return self->phase == PHASE_ENDED && self->fd < 0;
}
