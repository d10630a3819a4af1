// Each guest gets a short turn, and is read no faster than its pace.
//
// Silence is counted in pulses of a timer and not read from a clock. However long the host or the
// server has been paused, that is one pulse, and so no guest is blamed for it.
#include "actors/edge/channel.h"

#include <unistd.h>

#include "actors/edge/pace.h"
#include "base/clock.h"
#include "base/json.h"
#include "base/log.h"
#include "proto/agentproto.h"
#include "proto/bus.h"

enum {
    HURRIED_RETRY_MS = 10, // each try costs a booting guest a little, and a late one the user
    HURRY_FOR_MS = 30000,
    FIRST_RETRY_MS = 50,
    LAST_RETRY_MS = 2000,
    STEADY_AFTER_MS = 1000, // a connection that lasted this long resets the delay
    READ_BYTES = 64 * 1024,
    UNREAD_MAX = 2 * FRAME_PAYLOAD_MAX,
    ENVELOPE_MAX = PUBLISH_BODY_MAX + 64 * 1024, // a larger one is skipped unread

    // Pulses without a word from the agent.
    PULSES_TO_ASK = 2, // by default more than lie between two heartbeats
    PULSES_TO_REDIAL = 5,
    PULSES_TO_SILENCE = 6,

    FRAMES_PER_TURN = 16,
    FRAME_COST_BYTES = 1024, // what each frame counts for beside its length

    LOG_GAP_MS = 60 * 60 * 1000, // a guest can break its channel as often as it likes
};

struct channel {
    struct ev_loop *loop;
    char *name;
    const endpoint_t *endpoint;
    const strv_t *extensions;
    const channel_events_t *events;
    void *context;

    dial_t *dial;
    int fd;
    char *greeting_id; // of the health request, until it is answered
    bool open;
    buf_t in, out;
    ev_io reader, writer;
    ev_timer timer; // for the next try
    int64_t retry_ms, hurry_until_ms, opened_ms;
    int64_t next_warning_ms;

    ev_timer pulse;
    bool heard;          // since the last pulse
    int64_t quiet, idle; // whole pulses of silence: in all, and on this connection

    bool held;
    ev_timer rest; // until its next turn
    pace_t pace;
    size_t skipping; // bytes left of a frame that is passed over
};

static void set_timer(channel_t *self, int64_t ms)
{
    self->timer.repeat = (double)ms / SECOND_MS;
    ev_timer_again(self->loop, &self->timer);
}

static void disconnect(channel_t *self)
{
    dial_cancel(&self->dial);
    ev_io_stop(self->loop, &self->reader);
    ev_io_stop(self->loop, &self->writer);
    ev_timer_stop(self->loop, &self->timer);
    fd_close(&self->fd);
    ev_timer_stop(self->loop, &self->rest);
    self->skipping = 0;
    self->idle = 0;
    buf_free(&self->in);
    buf_free(&self->out);
    free_at(&self->greeting_id);
    self->open = false;
}

static void log_loss(channel_t *self, log_level_t level, const char *why)
{
    if (clock_ms_until(self->next_warning_ms) > 0)
        level = LOG_LEVEL_DEBUG;
    if (level == LOG_LEVEL_WARN)
        self->next_warning_ms = clock_steady_ms() + LOG_GAP_MS;
    log_line(level, "lost the channel to shed '%s': %s", self->name, why);
}

static void retry(channel_t *self, log_level_t level, const char *why)
{
    bool was_open = self->open;
    disconnect(self);
    if (was_open) {
        log_loss(self, level, why);
        if (clock_steady_ms() - self->opened_ms > STEADY_AFTER_MS)
            self->retry_ms = FIRST_RETRY_MS;
    }
    if (clock_ms_until(self->hurry_until_ms) > 0) {
        set_timer(self, HURRIED_RETRY_MS);
    } else {
        set_timer(self, self->retry_ms);
        self->retry_ms = 2 * self->retry_ms < LAST_RETRY_MS ? 2 * self->retry_ms : LAST_RETRY_MS;
    }
    if (was_open)
        self->events->lost(self->context);
}

static void take_envelope(channel_t *self, const envelope_t *envelope)
{
    if (self->open || !envelope_is(envelope, NAMESPACE_HEALTH, ENVELOPE_RESPONSE)) {
        self->events->received(self->context, envelope);
    } else if (str_equal(envelope->in_reply_to, self->greeting_id)) {
        self->open = true;
        self->opened_ms = clock_steady_ms();
        self->hurry_until_ms = 0;
        self->events->opened(self->context);
    }
}

static void rest(channel_t *self, double seconds)
{
    ev_io_stop(self->loop, &self->reader);
    ev_timer_stop(self->loop, &self->rest);
    ev_timer_set(&self->rest, seconds, 0);
    ev_timer_start(self->loop, &self->rest);
}

static void skip(channel_t *self)
{
    size_t count = self->skipping < buf_len(&self->in) ? self->skipping : buf_len(&self->in);
    buf_consume(&self->in, count);
    self->skipping -= count;
}

typedef enum {
    TOOK_FRAME,
    NEED_MORE,
    DISCONNECTED,
} step_t;

static step_t take_frame(channel_t *self)
{
    skip(self);
    frame_t frame;
    frame_status_t status = frame_peek_header(&self->in, &frame);
    if (status == FRAME_TOO_LARGE) {
        retry(self, LOG_LEVEL_WARN, "it sent an oversized frame");
        return DISCONNECTED;
    }
    if (status == FRAME_READY && (frame.type != FRAME_MESSAGE || frame.length > ENVELOPE_MAX)) {
        self->skipping = FRAME_HEADER_SIZE + frame.length;
        if (frame.type == FRAME_MESSAGE)
            self->events->skipped(self->context);
        return TOOK_FRAME;
    }
    if (frame_peek(&self->in, &frame) != FRAME_READY)
        return NEED_MORE;
    autoenvelope envelope_t envelope = {0};
    err_t err;
    if (!envelope_decode(frame.payload, frame.length, &envelope, &err)) {
        retry(self, LOG_LEVEL_WARN, "it sent a malformed envelope");
        return DISCONNECTED;
    }
    frame_consume(&self->in, &frame);
    take_envelope(self, &envelope);
    return TOOK_FRAME;
}

static void take_turn(channel_t *self)
{
    for (int taken = 0; !self->held; taken++) {
        double delay = pace_delay(&self->pace);
        if (delay > 0 || taken == FRAMES_PER_TURN) {
            rest(self, delay);
            return;
        }
        step_t step = take_frame(self);
        if (step == NEED_MORE && buf_len(&self->in) == 0)
            buf_free(&self->in);
        if (step == NEED_MORE)
            ev_io_start(self->loop, &self->reader);
        if (step != TOOK_FRAME)
            return;
        pace_charge(&self->pace, FRAME_COST_BYTES);
    }
    ev_io_stop(self->loop, &self->reader);
}

static void on_rested(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    take_turn(timer->data);
}

static void hear(channel_t *self)
{
    bool was_silent = self->quiet >= PULSES_TO_SILENCE;
    self->heard = true;
    self->quiet = self->idle = 0;
    if (was_silent)
        self->events->silence(self->context, false);
}

static void on_pulse(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    channel_t *self = timer->data;
    ev_timer_again(loop, timer);
    // A channel that is held is not being listened to.
    bool excused = self->heard || (self->held && self->open);
    self->heard = false;
    if (excused)
        return;
    if (++self->quiet == PULSES_TO_SILENCE)
        self->events->silence(self->context, true);
    if (self->fd >= 0 && ++self->idle == PULSES_TO_REDIAL) {
        retry(self, LOG_LEVEL_WARN, "it has sent no heartbeat");
    } else if (self->idle == PULSES_TO_ASK) {
        autoenvelope envelope_t check = envelope_make(NAMESPACE_HEALTH, ENVELOPE_REQUEST, NULL);
        channel_send(self, &check);
    }
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    channel_t *self = watcher->data;
    // Not straight into the buffer, which would then be allocated at this size for each message.
    char bytes[READ_BYTES];
    ssize_t count = read(self->fd, bytes, sizeof bytes);
    if (count <= 0) {
        if (!io_would_block(count))
            retry(self, LOG_LEVEL_DEBUG, "it was closed");
        return;
    }
    buf_append(&self->in, bytes, (size_t)count);
    hear(self);
    pace_charge(&self->pace, (size_t)count);
    take_turn(self);
}

// A failed write is left for the reader to notice, so that no sender sees the channel change.
static void flush(channel_t *self)
{
    ssize_t count = buf_write(&self->out, self->fd);
    if (buf_len(&self->out) > 0 && (count >= 0 || io_would_block(count))) {
        ev_io_start(self->loop, &self->writer);
    } else {
        ev_io_stop(self->loop, &self->writer);
        buf_free(&self->out);
    }
}

static void on_writable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    flush(watcher->data);
}

static void on_dialled(void *context, int fd, UNUSED const char *answer, const err_t *err)
{
    channel_t *self = context;
    self->dial = NULL;
    if (fd < 0) {
        retry(self, LOG_LEVEL_DEBUG, err->text);
        return;
    }
    self->fd = fd;
    ev_io_set(&self->reader, fd, EV_READ);
    ev_io_set(&self->writer, fd, EV_WRITE);
    ev_io_start(self->loop, &self->reader);
}

static char *list_extensions(const strv_t *extensions)
{
    json_t *names = json_array();
    for (size_t i = 0; i < extensions->count; i++)
        json_array_append_new(names, json_string(extensions->items[i]));
    autojson json_t *payload = json_pack("{s:o}", "extensions", names);
    return json_line(payload);
}

static void connect_now(channel_t *self)
{
    ev_timer_stop(self->loop, &self->timer);
    // The payload is what tells the agent that this is the channel, and not a passing check.
    autofree char *payload = list_extensions(self->extensions);
    autoenvelope envelope_t greeting = envelope_make(NAMESPACE_HEALTH, ENVELOPE_REQUEST, payload);
    str_set(&self->greeting_id, greeting.id);
    autobuf buf_t opening = {0};
    envelope_append_frame(&opening, &greeting, &(err_t){0});
    self->dial =
        dial_start(self->loop, self->endpoint, AGENT_PORT_MESSAGES, &opening, on_dialled, self);
}

static void on_timer(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    connect_now(timer->data);
}

channel_t *channel_new(struct ev_loop *loop, const char *name, const endpoint_t *endpoint,
                       const strv_t *extensions, int64_t silence_ms, const channel_events_t *events,
                       void *context)
{
    channel_t *self = xcalloc(1, sizeof *self);
    *self = (channel_t){
        .loop = loop,
        .name = xstrdup(name),
        .endpoint = endpoint,
        .extensions = extensions,
        .events = events,
        .context = context,
        .fd = -1,
        .retry_ms = FIRST_RETRY_MS,
    };
    ev_init(&self->reader, on_readable);
    ev_init(&self->writer, on_writable);
    ev_init(&self->timer, on_timer);
    ev_init(&self->rest, on_rested);
    self->reader.data = self->writer.data = self->timer.data = self->rest.data = self;
    ev_timer_init(&self->pulse, on_pulse, 0, (double)silence_ms / SECOND_MS / PULSES_TO_SILENCE);
    self->pulse.data = self;
    ev_timer_again(loop, &self->pulse);
    connect_now(self);
    return self;
}

void channel_destroy(channel_t **channel)
{
    channel_t *self = *channel;
    disconnect(self);
    ev_timer_stop(self->loop, &self->pulse);
    free(self->name);
    free_at(channel);
}

bool channel_is_open(const channel_t *self)
{
    return self->open;
}

void channel_hurry(channel_t *self)
{
    if (self->open)
        return;
    self->hurry_until_ms = clock_steady_ms() + HURRY_FOR_MS;
    self->retry_ms = FIRST_RETRY_MS;
    if (self->fd < 0 && !self->dial)
        connect_now(self);
}

bool channel_send_encoded(channel_t *self, const char *text, size_t length)
{
    if (!self->open || buf_len(&self->out) > UNREAD_MAX || length > FRAME_PAYLOAD_MAX)
        return false;
    frame_append(&self->out, FRAME_MESSAGE, text, length);
    if (!ev_is_active(&self->writer))
        flush(self);
    return true;
}

bool channel_send(channel_t *self, const envelope_t *envelope)
{
    autofree char *text = envelope_encode(envelope);
    return channel_send_encoded(self, text, strlen(text));
}

void channel_hold(channel_t *self, bool held)
{
    if (self->held && !held && self->fd >= 0)
        rest(self, 0);
    self->held = held;
}
