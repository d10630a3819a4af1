#include "agent/channel.h"

#include <sys/queue.h>

#include "agent/control.h"
#include "agent/extensions.h"
#include "agent/link.h"
#include "agent/outbox.h"
#include "agent/process.h"
#include "agent/timesync.h"
#include "base/clock.h"
#include "base/json.h"
#include "base/log.h"
#include "proto/envelope.h"
#include "proto/errors.h"

// A vsock device that dies closes no connection, so its only sign is a question left unanswered.
#define ANSWER_WAIT_S 3.0
// More than the outbox ever queues, so that a flood holds up neither responses nor heartbeats.
#define JAMMED_BYTES (4 * MIB)

typedef struct peer {
    const settings_t *settings;
    uint64_t serial; // names it to work that may outlast it
    link_t *link;
    ev_timer beat, silence;
    char *clock_request; // the id of the one that is unanswered
    int64_t clock_asked_us;
    LIST_ENTRY(peer) others;
} peer_t;

static LIST_HEAD(, peer) peers;
static peer_t *channel;
static int64_t started_us;
static bool clock_checked;

static void send_envelope(peer_t *self, const envelope_t *envelope)
{
    err_t err;
    if (!envelope_append_frame(&self->link->out, envelope, &err))
        log_warn("cannot send to the host: %s", err.text);
    link_flush(self->link);
    link_wake(self->link);
}

static void destroy(peer_t *self)
{
    if (self == channel) {
        channel = NULL;
        outbox_close(
            ERR_CONNECTION_LOST,
            "the connection to the host was lost; the message may or may not have arrived");
    }
    ev_timer_stop(EV_DEFAULT, &self->beat);
    ev_timer_stop(EV_DEFAULT, &self->silence);
    link_destroy(&self->link);
    LIST_REMOVE(self, others);
    free(self->clock_request);
    free(self);
}

static bool is_jammed(const peer_t *self)
{
    return buf_len(&self->link->out) >= JAMMED_BYTES;
}

static void send_heartbeat(void)
{
    if (!channel || is_jammed(channel))
        return;
    autojson json_t *state =
        json_pack("{s:s,s:o*}", "started_at", timestamp_format(started_us).text, "extensions",
                  extensions_health());
    autofree char *payload = json_line(state);
    autoenvelope envelope_t heartbeat = envelope_make(NAMESPACE_HEALTH, ENVELOPE_EVENT, payload);
    send_envelope(channel, &heartbeat);
}

static void beat(peer_t *self)
{
    ev_timer_again(EV_DEFAULT, &self->silence);
    if (is_jammed(self))
        return;
    send_heartbeat();
    autoenvelope envelope_t question = envelope_make(NAMESPACE_CLOCK, ENVELOPE_REQUEST, NULL);
    str_set(&self->clock_request, question.id);
    self->clock_asked_us = clock_steady_us();
    send_envelope(self, &question);
}

static void on_beat(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    beat(watcher->data);
}

static void on_silence(struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    const peer_t *self = watcher->data;
    ev_timer_stop(loop, watcher);
    log_warn("the host does not answer; flushing the disks");
    control_flush_disks(self->settings);
}

static void on_health(peer_t *self, const envelope_t *request)
{
    autoenvelope envelope_t reply = envelope_reply(request, NULL);
    send_envelope(self, &reply);
    if (!request->payload || self == channel)
        return;
    if (channel)
        destroy(channel);
    channel = self;
    outbox_open(self->link);
    extensions_enable(self->settings, request->payload, send_heartbeat);
    beat(self);
    ev_timer_again(EV_DEFAULT, &self->beat);
}

static void on_clock(peer_t *self, const envelope_t *response)
{
    int64_t host_us;
    if (!self->clock_request || !str_equal(response->in_reply_to, self->clock_request) ||
        !response->timestamp || !timestamp_parse(response->timestamp, &host_us))
        return;
    free_at(&self->clock_request);
    ev_timer_stop(EV_DEFAULT, &self->silence);
    if (!self->settings->guest || process_shares_kernel())
        return;
    int64_t stepped_us = timesync_apply(host_us, clock_steady_us() - self->clock_asked_us);
    // The start was read from the clock that has now turned out wrong.
    if (!clock_checked)
        started_us += stepped_us;
    clock_checked = true;
}

static void answer_control(uint64_t serial, const envelope_t *reply)
{
    for (peer_t *peer = LIST_FIRST(&peers); peer; peer = LIST_NEXT(peer, others))
        if (peer->serial == serial)
            send_envelope(peer, reply);
}

static void on_control(peer_t *self, const envelope_t *request)
{
    control_handle(self->settings, request, answer_control, self->serial);
}

static const struct {
    const char *namespace, *type;
    void (*handle)(peer_t *self, const envelope_t *envelope);
} routes[] = {
    {NAMESPACE_HEALTH, ENVELOPE_REQUEST, on_health},
    {NAMESPACE_CONTROL, ENVELOPE_REQUEST, on_control},
    {NAMESPACE_CLOCK, ENVELOPE_RESPONSE, on_clock},
};

static void receive(peer_t *self, const frame_t *frame)
{
    autoenvelope envelope_t envelope = {0};
    err_t err;
    if (!envelope_decode(frame->payload, frame->length, &envelope, &err)) {
        log_warn("closing a connection that sent a bad envelope: %s", err.text);
        self->link->lost = true;
    }
    for (size_t i = 0; i < ARRAY_LEN(routes); i++)
        if (envelope_is(&envelope, routes[i].namespace, routes[i].type))
            routes[i].handle(self, &envelope);
    if (self == channel && str_equal(envelope.type, ENVELOPE_RESPONSE))
        outbox_receive(&envelope, frame);
}

static void advance(void *owner)
{
    peer_t *self = owner;
    for (frame_t frame; link_next(self->link, &frame);)
        if (frame.type == FRAME_MESSAGE)
            receive(self, &frame);
    if (self == channel)
        outbox_pump();
    if (!self->link->lost) {
        link_listen(self->link, self == channel ? !is_jammed(self) : !link_backlogged(self->link));
        return;
    }
    // The host may be about to kill a guest that it cannot reach.
    if (self == channel)
        control_flush_disks(self->settings);
    destroy(self);
}

void channel_init(void)
{
    started_us = clock_wall_us();
}

void channel_open(const settings_t *settings, int fd)
{
    static uint64_t opened;
    peer_t *self = xcalloc(1, sizeof *self);
    self->settings = settings;
    self->serial = ++opened;
    self->link = link_new(fd, advance, self);
    ev_timer_init(&self->beat, on_beat, 0, AGENT_BEAT_MS / 1000.0);
    ev_timer_init(&self->silence, on_silence, 0, ANSWER_WAIT_S);
    self->beat.data = self->silence.data = self;
    LIST_INSERT_HEAD(&peers, self, others);
}
