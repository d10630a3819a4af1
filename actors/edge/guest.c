#include "actors/edge/guest.h"

#include "actors/edge/channel.h"
#include "actors/edge/heartbeat.h"
#include "actors/edge/uplink.h"
#include "base/json.h"
#include "base/units.h"
#include "proto/bus.h"

enum {
    SYSTEM_PAYLOAD_MAX = 256 * 1024,
};

struct guest {
    actor_t *actor;
    char *name, *backend;
    endpoint_t endpoint;
    channel_t *channel;
    zlist_t *calls;
    errands_t *errands;
    uplink_t *uplink;
    heartbeat_t *heartbeat;
    char *silence; // says so while its agent is silent
};

// A request of ours that waits for the channel, or for the agent's response.
typedef struct {
    guest_t *guest;
    request_t *request;
    envelope_t envelope;
    bool sent;
} call_t;

static bool is_health_check(const call_t *call)
{
    return str_equal(call->envelope.namespace, NAMESPACE_HEALTH);
}

static void free_call(call_t *call)
{
    zlist_remove(call->guest->calls, call);
    envelope_free(&call->envelope);
    free(call);
}

static void fail_call(call_t *call, int code, const char *why)
{
    request_fail(call->request, code, "shed '%s': %s", call->guest->name, why);
    free_call(call);
}

// Answers with success if `failure` is NULL.
static void end_call(call_t *call, const char *failure)
{
    if (failure) {
        fail_call(call, ERR_BACKEND_ERROR, failure);
        return;
    }
    request_reply(call->request, MSG(ok));
    free_call(call);
}

static void on_call_cancelled(void *call)
{
    end_call(call, "cancelled");
}

static void start_call(guest_t *self, request_t *request, const char *namespace,
                       const char *payload)
{
    call_t *call = xcalloc(1, sizeof *call);
    *call = (call_t){self, request, envelope_make(namespace, ENVELOPE_REQUEST, payload), false};
    zlist_append(self->calls, call);
    request_on_cancel(request, on_call_cancelled, call);
    call->sent = channel_send(self->channel, &call->envelope);
    channel_hurry(self->channel);
}

void guest_await(guest_t *self, request_t *request)
{
    start_call(self, request, NAMESPACE_HEALTH, NULL);
}

void guest_control(guest_t *self, request_t *request, const char *op, json_t *arguments)
{
    autojson json_t *payload = json_object();
    json_object_update(payload, arguments);
    json_put_string(payload, "op", op);
    autofree char *text = json_line(payload);
    start_call(self, request, NAMESPACE_CONTROL, text);
}

static void on_opened(void *context)
{
    guest_t *self = context;
    zlist_t *calls = zlist_dup(self->calls);
    for (call_t *call; (call = zlist_pop(calls));) {
        if (is_health_check(call))
            end_call(call, NULL);
        else
            call->sent = channel_send(self->channel, &call->envelope);
    }
    zlist_destroy(&calls);
}

// A health check waits for the next connection; anything else may or may not have been done.
static void on_lost(void *context)
{
    guest_t *self = context;
    zlist_t *calls = zlist_dup(self->calls);
    for (call_t *call; (call = zlist_pop(calls));)
        if (call->sent && !is_health_check(call))
            fail_call(call, ERR_CONNECTION_LOST, "the connection to its agent was lost");
    zlist_destroy(&calls);
    uplink_break(self->uplink);
}

static int64_t silence_ms(const guest_t *self)
{
    return server_config_backend(actor_config(self->actor), self->backend)->silence_timeout_ms;
}

// Only the waiting ends. The machine and its users' connections are left alone, as it may recover.
static void on_silence(void *context, bool silent)
{
    guest_t *self = context;
    free_at(&self->silence);
    if (silent)
        self->silence = xasprintf("its guest has not answered for %s (%s.silence_timeout), and "
                                  "may be frozen or out of memory",
                                  duration_format(silence_ms(self)).text, self->backend);
    actor_tell(self->actor, ACTOR_SHEDS,
               MSG(guest_silence, .name = self->name, .problem = self->silence));
    if (!silent)
        return;
    errands_fail(self->errands, ERR_SHED_UNRESPONSIVE, self->silence);
    zlist_t *calls = zlist_dup(self->calls);
    for (call_t *call; (call = zlist_pop(calls));)
        if (!is_health_check(call))
            fail_call(call, ERR_SHED_UNRESPONSIVE, self->silence);
    zlist_destroy(&calls);
}

// NULL unless it is an object of a sane size.
static json_t *parse_payload(const envelope_t *envelope)
{
    size_t length = envelope->payload ? strlen(envelope->payload) : 0;
    return length && length <= SYSTEM_PAYLOAD_MAX
               ? json_parse_object(envelope->payload, length, &(err_t){0})
               : NULL;
}

static void on_response(guest_t *self, const envelope_t *envelope)
{
    for (call_t *call = zlist_first(self->calls); call; call = zlist_next(self->calls)) {
        if (str_equal(call->envelope.id, envelope->in_reply_to)) {
            autojson json_t *payload = parse_payload(envelope);
            end_call(call, json_get_string(payload, "error"));
            return;
        }
    }
}

static void on_received(void *context, const envelope_t *envelope)
{
    guest_t *self = context;
    if (envelope_is(envelope, NAMESPACE_HEALTH, ENVELOPE_EVENT)) {
        heartbeat_take(self->heartbeat, envelope->payload);
    } else if (envelope_is(envelope, NAMESPACE_CLOCK, ENVELOPE_REQUEST)) {
        // The response's own timestamp is the answer.
        autoenvelope envelope_t response = envelope_reply(envelope, NULL);
        channel_send(self->channel, &response);
    } else if (envelope_is(envelope, NAMESPACE_HEALTH, ENVELOPE_RESPONSE) ||
               envelope_is(envelope, NAMESPACE_CONTROL, ENVELOPE_RESPONSE)) {
        on_response(self, envelope);
    } else {
        uplink_forward(self->uplink, envelope);
    }
}

static void on_skipped(void *context)
{
    guest_t *self = context;
    uplink_refuse(self->uplink, DROP_TOO_LARGE);
}

guest_t *guest_new(actor_t *actor, chunks_t *chunks, const msg_guest_attach_t *attach)
{
    static const channel_events_t events = {on_opened, on_received, on_skipped, on_lost,
                                            on_silence};
    guest_t *self = xcalloc(1, sizeof *self);
    *self = (guest_t){
        .actor = actor,
        .name = xstrdup(attach->name),
        .backend = xstrdup(attach->backend),
        .endpoint = {xstrdup(attach->socket), attach->per_port},
        .calls = zlist_new(),
    };
    self->channel = channel_new(actor_loop(actor), self->name, &self->endpoint,
                                &actor_config(actor)->extensions, silence_ms(self), &events, self);
    self->errands = errands_new(actor, chunks, self->name, &self->endpoint);
    self->uplink = uplink_new(actor, self->channel, self->name, self->backend);
    self->heartbeat = heartbeat_new(actor, self->name);
    return self;
}

void guest_destroy(guest_t **guest)
{
    guest_t *self = *guest;
    for (call_t *call; (call = zlist_head(self->calls));)
        end_call(call, "it has stopped");
    zlist_destroy(&self->calls);
    errands_destroy(&self->errands);
    heartbeat_destroy(&self->heartbeat);
    uplink_break(self->uplink);
    uplink_destroy(&self->uplink);
    channel_destroy(&self->channel);
    free(self->silence);
    free(self->backend);
    free(self->name);
    free(self->endpoint.socket);
    free_at(guest);
}

bool guest_check(const guest_t *self, err_t *err)
{
    return !self->silence ||
           err_code(err, ERR_SHED_UNRESPONSIVE, "shed '%s': %s", self->name, self->silence);
}

errands_t *guest_errands(const guest_t *self)
{
    return self->errands;
}

void guest_list(const guest_t *self, json_t *sheds)
{
    if (channel_is_open(self->channel))
        json_array_append_new(sheds,
                              json_pack("{s:s,s:s,s:s}", "name", self->name, "backend",
                                        self->backend, "server", actor_config(self->actor)->name));
}

void guest_respond(guest_t *self, request_t *request, const msg_bus_respond_t *response)
{
    if (!self || !channel_is_open(self->channel))
        request_fail(request, ERR_SHED_NOT_CONNECTED,
                     "shed '%.100s' is not connected to the bus; it may have stopped",
                     response->shed);
    else if (!channel_send_encoded(self->channel, response->envelope.data,
                                   response->envelope.length))
        request_fail(request, ERR_SERVER_BUSY,
                     "shed '%s' has not read the responses that it was sent; try again",
                     self->name);
    else
        request_reply(request, MSG(ok));
}
