// A relay is two flows. A flow reads, writes what it read at once, and keeps only what did not
// fit: in the pipe that it borrowed for splice(2), or else in memory. Its watchers are computed
// from its state.
//
// Closing a TCP socket with input unread resets it, and what it had yet to send is lost. So when
// one side no longer listens, the other's input is read and dropped until that side has received
// all that is meant for it.
#include "base/relay.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/watcher.h"

#define HALF_OPEN_PROBE_S 0.5
#define LINGER_PROBE_S 0.02
#define LINGER_S 30.0 // without progress
#define CODED_HELD_MAX (4 * MIB)

enum {
    TURN_READS = 4, // before other relays have their turn
    // A TCP peer that has vanished is given up after three minutes.
    KEEPALIVE_IDLE_S = 60,
    KEEPALIVE_GAP_S = 15,
    KEEPALIVE_PROBES = 8,
};

typedef struct {
    int reader, writer;
} pipe_t;

typedef struct {
    relay_t *relay;
    int from, to;
    ev_io readable, writable;
    buf_t held;
    pipe_t pipe; // borrowed while `piped` is not 0
    size_t piped;
    uint64_t written;
    bool at_end; // `from` has no more
    bool shut;   // and `to` has been told so
    bool deaf;   // `to` takes no more
} flow_t;

struct relay {
    LIST_ENTRY(relay) place;
    relays_t *set;
    flow_t flows[2];
    relay_codec_t *codec; // decodes the first flow and encodes the second; may be NULL
    bool splices;
    ev_timer probe;
    uint64_t delivered;
    ev_tstamp progress_at;
    relay_done_fn *done;
    void *context;
};

struct relays {
    struct ev_loop *loop;
    LIST_HEAD(, relay) all;
    size_t count;
    pipe_t spare[RELAY_PIPES_MAX];
    size_t spare_count, pipe_count;
    buf_t input, plain, wire; // for one turn of a codec
    char scratch[RELAY_COPY_BYTES];
};

// Readies a socket, and tells whether splicing pays: vsock would send a packet for each page.
static bool prepare_socket(int fd)
{
    struct sockaddr_storage place = {0};
    getsockname(fd, (struct sockaddr *)&place, &(socklen_t){sizeof place});
    if (place.ss_family == AF_UNIX) {
        // Unlike TCP's, this buffer does not grow by itself.
        sock_set_option(fd, SOL_SOCKET, SO_SNDBUF, RELAY_PIPE_BYTES);
        return true;
    }
    if (place.ss_family != AF_INET && place.ss_family != AF_INET6)
        return false;
    sock_set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    sock_keep_alive(fd, KEEPALIVE_IDLE_S, KEEPALIVE_GAP_S, KEEPALIVE_PROBES);
    return true;
}

static bool borrow_pipe(relays_t *set, pipe_t *borrowed)
{
    if (set->spare_count > 0) {
        *borrowed = set->spare[--set->spare_count];
        return true;
    }
    int ends[2];
    if (set->pipe_count == RELAY_PIPES_MAX || !os_splice_pipe(ends, RELAY_PIPE_BYTES))
        return false;
    *borrowed = (pipe_t){ends[0], ends[1]};
    set->pipe_count++;
    return true;
}

static void return_pipe(relays_t *set, pipe_t empty)
{
    set->spare[set->spare_count++] = empty;
}

static void close_pipe(relays_t *set, pipe_t closed)
{
    close(closed.reader);
    close(closed.writer);
    set->pipe_count--;
}

static bool is_holding(const flow_t *flow)
{
    return flow->piped > 0 || buf_len(&flow->held) > 0;
}

static void give_up(flow_t *flow)
{
    flow->deaf = true;
    buf_free(&flow->held);
    if (flow->piped > 0)
        close_pipe(flow->relay->set, flow->pipe);
    flow->piped = 0;
}

// Takes the result of a write, and returns how many bytes went.
static size_t count_written(flow_t *flow, ssize_t result)
{
    if (result < 0 && !io_would_block(result))
        give_up(flow);
    size_t count = result < 0 ? 0 : (size_t)result;
    flow->written += count;
    return count;
}

static void flush(flow_t *flow)
{
    if (flow->piped > 0) {
        size_t count = count_written(flow, os_splice(flow->pipe.reader, flow->to, flow->piped));
        flow->piped -= count;
        if (count > 0 && flow->piped == 0)
            return_pipe(flow->relay->set, flow->pipe);
    } else if (buf_len(&flow->held) > 0) {
        count_written(flow, buf_write(&flow->held, flow->to));
        if (buf_len(&flow->held) == 0)
            buf_free(&flow->held);
    }
}

// Both of these return how many bytes they read.

static size_t pass_by_splice(flow_t *flow)
{
    relays_t *set = flow->relay->set;
    if (!flow->relay->splices || flow->deaf || !borrow_pipe(set, &flow->pipe))
        return 0;
    ssize_t count = os_splice(flow->from, flow->pipe.writer, RELAY_PIPE_BYTES);
    if (count <= 0) {
        return_pipe(set, flow->pipe);
        return 0;
    }
    flow->piped = (size_t)count;
    flush(flow);
    return (size_t)count;
}

static size_t pass_by_copy(flow_t *flow)
{
    char *bytes = flow->relay->set->scratch;
    ssize_t count = read(flow->from, bytes, RELAY_COPY_BYTES);
    if (count <= 0) {
        flow->at_end = !io_would_block(count);
        return 0;
    }
    size_t sent = flow->deaf ? 0 : count_written(flow, write(flow->to, bytes, (size_t)count));
    if (!flow->deaf)
        buf_append(&flow->held, bytes + sent, (size_t)count - sent);
    return (size_t)count;
}

// Empties `bytes` into the socket, or else into what is held for it.
static void send_or_hold(flow_t *flow, buf_t *bytes)
{
    if (buf_len(bytes) > 0 && !is_holding(flow) && !flow->deaf && !flow->shut)
        count_written(flow, buf_write(bytes, flow->to));
    if (buf_len(bytes) > 0 && !flow->deaf && !flow->shut)
        buf_append(&flow->held, buf_data(bytes), buf_len(bytes));
    buf_consume(bytes, buf_len(bytes));
}

// Returns how many bytes it read.
static size_t pass_by_codec(flow_t *flow)
{
    relay_t *relay = flow->relay;
    relays_t *set = relay->set;
    relay_codec_t *codec = relay->codec;
    flow_t *inward = &relay->flows[0], *outward = &relay->flows[1];
    char *bytes = buf_reserve(&set->input, RELAY_CODED_BYTES);
    ssize_t count = read(flow->from, bytes, RELAY_CODED_BYTES);
    if (io_would_block(count))
        return 0;
    relay_status_t status = RELAY_ENDED;
    if (count > 0 && flow == inward)
        status = codec->decode(codec, bytes, (size_t)count, &set->plain, &set->wire);
    else if (count > 0)
        status = codec->encode(codec, bytes, (size_t)count, &set->wire);
    else if (flow == outward)
        codec->end(codec, &set->wire);
    bool answered = flow == inward && buf_len(&set->wire) > 0;
    send_or_hold(inward, &set->plain);
    send_or_hold(outward, &set->wire);
    // A peer that provokes the codec's answers must also read them.
    if (status == RELAY_BROKEN || (answered && buf_len(&outward->held) > CODED_HELD_MAX))
        inward->at_end = outward->at_end = true;
    flow->at_end |= status == RELAY_ENDED;
    return flow->at_end ? 0 : (size_t)count;
}

static size_t pass_once(flow_t *flow)
{
    if (flow->relay->codec)
        return pass_by_codec(flow);
    // splice(2) also stops at TCP's urgent mark, so only read(2) can tell the end.
    size_t count = pass_by_splice(flow);
    return count ? count : pass_by_copy(flow);
}

static void pass(flow_t *flow)
{
    for (int turn = 0; turn < TURN_READS && !is_holding(flow); turn++)
        if (pass_once(flow) < RELAY_COPY_BYTES)
            return;
}

static void finish(relay_t *self)
{
    relays_t *set = self->set;
    ev_timer_stop(set->loop, &self->probe);
    for (flow_t *flow = self->flows; flow < self->flows + 2; flow++) {
        ev_io_stop(set->loop, &flow->readable);
        ev_io_stop(set->loop, &flow->writable);
        give_up(flow);
    }
    close(self->flows[0].from);
    close(self->flows[1].from);
    if (self->codec)
        self->codec->destroy(self->codec);
    LIST_REMOVE(self, place);
    set->count--;
    while (set->count == 0 && set->spare_count > 0)
        close_pipe(set, set->spare[--set->spare_count]);
    if (self->done)
        self->done(self->context);
    free(self);
}

static void settle_flow(struct ev_loop *loop, flow_t *flow)
{
    watcher_want(loop, &flow->readable, !flow->at_end && !is_holding(flow));
    watcher_want(loop, &flow->writable, is_holding(flow));
    if (flow->at_end && !is_holding(flow) && !flow->shut) {
        flow->shut = true;
        shutdown(flow->to, SHUT_WR);
    }
}

// Whether nobody listens to `flow`, and its sender has had all that came the other way.
static bool is_abandoned(const flow_t *flow, const flow_t *back)
{
    return flow->deaf && (back->deaf || (back->shut && os_unsent_bytes(back->to) == 0));
}

static bool is_over(const flow_t *one, const flow_t *other)
{
    if (one->deaf || other->deaf)
        return is_abandoned(one, other) || is_abandoned(other, one);
    return one->shut && other->shut;
}

// Ends every callback. The relay may be gone afterwards.
static void settle(relay_t *self)
{
    struct ev_loop *loop = self->set->loop;
    flow_t *one = &self->flows[0], *other = &self->flows[1];
    settle_flow(loop, one);
    settle_flow(loop, other);
    if (is_over(one, other)) {
        finish(self);
        return;
    }
    double period = one->deaf || other->deaf   ? LINGER_PROBE_S
                    : one->shut || other->shut ? HALF_OPEN_PROBE_S
                                               : 0;
    if (period != self->probe.repeat) {
        self->progress_at = clock_steady_s();
        self->probe.repeat = period;
        ev_timer_again(loop, &self->probe);
    }
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    flow_t *flow = watcher->data;
    pass(flow);
    settle(flow->relay);
}

static void on_writable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    flow_t *flow = watcher->data;
    flush(flow);
    settle(flow->relay);
}

static bool has_lingered(relay_t *self, const flow_t *back)
{
    ev_tstamp now = clock_steady_s();
    uint64_t delivered = back->written - (uint64_t)os_unsent_bytes(back->to);
    if (delivered != self->delivered)
        self->progress_at = now;
    self->delivered = delivered;
    return now - self->progress_at > LINGER_S;
}

// No event tells that a socket which has ended its direction is gone, or that one has sent all.
static void on_probe(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    relay_t *self = timer->data;
    for (size_t i = 0; i < 2; i++) {
        flow_t *flow = &self->flows[i], *back = &self->flows[1 - i];
        if (flow->deaf && has_lingered(self, back))
            give_up(back);
        else if (!flow->deaf && !flow->shut)
            count_written(flow, send(flow->to, "", 0, 0));
    }
    settle(self);
}

static void start_flow(relay_t *self, flow_t *flow, int from, const relay_side_t *to)
{
    *flow = (flow_t){.relay = self, .from = from, .to = to->fd};
    buf_append(&flow->held, to->first, to->first_length);
    ev_io_init(&flow->readable, on_readable, from, EV_READ);
    ev_io_init(&flow->writable, on_writable, to->fd, EV_WRITE);
    flow->readable.data = flow->writable.data = flow;
    settle_flow(self->set->loop, flow);
}

static relay_t *start(relays_t *relays, relay_side_t one, relay_side_t other, relay_done_fn *done,
                      void *context)
{
    relay_t *self = xcalloc(1, sizeof *self);
    *self = (relay_t){.set = relays, .done = done, .context = context};
    bool one_splices = prepare_socket(one.fd);
    self->splices = prepare_socket(other.fd) && one_splices;
    ev_timer_init(&self->probe, on_probe, 0, 0);
    self->probe.data = self;
    LIST_INSERT_HEAD(&relays->all, self, place);
    relays->count++;
    start_flow(self, &self->flows[0], one.fd, &other);
    start_flow(self, &self->flows[1], other.fd, &one);
    return self;
}

void relay_start(relays_t *relays, relay_side_t one, relay_side_t other, relay_done_fn *done,
                 void *context)
{
    start(relays, one, other, done, context);
}

relay_t *relay_start_coded(relays_t *relays, int coded, relay_codec_t *codec, int plain,
                           relay_done_fn *done, void *context)
{
    relay_t *self =
        start(relays, (relay_side_t){.fd = coded}, (relay_side_t){.fd = plain}, done, context);
    self->codec = codec;
    return self;
}

void relay_rejoin(relay_t *self, int far_end, relay_side_t side)
{
    flow_t *inward = &self->flows[0], *outward = &self->flows[1];
    while (!outward->at_end && pass_by_codec(outward) > 0)
        continue;
    buf_t unread = {0};
    buf_append(&unread, side.first, side.first_length);
    while (buf_read(&unread, far_end, RELAY_COPY_BYTES) > 0)
        continue;
    buf_append(&unread, buf_data(&inward->held), buf_len(&inward->held));
    buf_free(&inward->held);
    inward->held = unread;
    inward->shut = inward->deaf = false;

    ev_io_stop(self->set->loop, &inward->writable);
    ev_io_stop(self->set->loop, &outward->readable);
    close(inward->to);
    prepare_socket(side.fd);
    inward->to = outward->from = side.fd;
    ev_io_set(&inward->writable, side.fd, EV_WRITE);
    ev_io_set(&outward->readable, side.fd, EV_READ);
    if (!is_holding(inward))
        buf_free(&inward->held);
    settle(self);
}

void relay_cut(relay_t *self)
{
    finish(self);
}

relays_t *relays_new(struct ev_loop *loop)
{
    relays_t *self = xcalloc(1, sizeof *self);
    self->loop = loop;
    LIST_INIT(&self->all);
    return self;
}

void relays_destroy(relays_t **relays)
{
    if (!*relays)
        return;
    for (relay_t *relay; (relay = LIST_FIRST(&(*relays)->all));)
        finish(relay);
    buf_free(&(*relays)->input);
    buf_free(&(*relays)->plain);
    buf_free(&(*relays)->wire);
    free_at(relays);
}

size_t relays_count(const relays_t *self)
{
    return self->count;
}
