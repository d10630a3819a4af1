// A listener is an open bus_subscribe request, and its messages are that request's progress. At
// most a window of them is with the API actor; the rest wait here, where they can be dropped
// fairly.
#include "actors/bus/bus.h"

#include "actors/bus/backlog.h"
#include "actors/bus/drops.h"
#include "actors/bus/pending.h"
#include "base/json.h"
#include "base/log.h"
#include "proto/bus.h"
#include "proto/envelope.h"

#define DROP_NO_LISTENER "no_listener"
#define DROP_LISTENER_FULL "listener_full"
#define DROP_LISTENER_LEFT "listener_left"

enum {
    LISTENERS_MAX = 256
};

typedef struct {
    actor_t *actor;
    zhashx_t *listeners; // by namespace
    drops_t *drops;
    int64_t messages;
    pending_t *pending; // NULL in open mode, where any response is passed on
} bus_t;

typedef struct {
    bus_t *bus;
    request_t *request;
    char *namespace;
    int64_t created_us;
    backlog_t *backlog;
    int64_t untaken, untaken_cost; // delivered, and not yet on their way to the client
} listener_t;

// A response on its way to a guest.
typedef struct {
    bus_t *bus;
    request_t *request;
} response_t;

static bool is_kept(const bus_t *self, const msg_bus_message_t *message)
{
    return self->pending && str_equal(message->type, ENVELOPE_REQUEST);
}

static void drop(bus_t *self, const msg_bus_message_t *message, const char *reason)
{
    drops_add(self->drops, message->shed, message->namespace, reason, 1);
}

// Every message that reaches a listener passes through here.
static void deliver(listener_t *listener, const msg_bus_message_t *message)
{
    listener->untaken++;
    listener->untaken_cost += (int64_t)bus_cost(message->envelope.length);
    request_progress(listener->request, &message->head);
}

// A request that is counted as dropped must not turn up at a later listener.
static void drop_excess(listener_t *listener)
{
    bus_t *bus = listener->bus;
    for (msg_t *msg; (msg = backlog_pop_excess(listener->backlog)); msg_destroy(&msg)) {
        const msg_bus_message_t *message = MSG_AS(bus_message, msg);
        if (is_kept(bus, message))
            pending_remove(bus->pending, pending_key_of(message));
        drop(bus, message, DROP_LISTENER_FULL);
    }
}

static void on_message(bus_t *self, UNUSED request_t *request, msg_bus_message_t *message)
{
    self->messages++;
    listener_t *listener = zhashx_lookup(self->listeners, message->namespace);
    if (!listener) {
        drop(self, message, DROP_NO_LISTENER);
        return;
    }
    if (is_kept(self, message))
        pending_add(self->pending, message, clock_steady_ms());
    if (listener->untaken_cost < BUS_WINDOW) {
        deliver(listener, message);
    } else {
        backlog_push(listener->backlog, &(msg_t *){msg_move(&message->head)});
        drop_excess(listener);
    }
}

static void on_taken(bus_t *self, UNUSED request_t *request, const msg_bus_taken_t *taken)
{
    listener_t *listener = zhashx_lookup(self->listeners, taken->namespace);
    if (!listener)
        return;
    listener->untaken -= taken->count;
    listener->untaken_cost -= taken->cost;
    for (msg_t *msg; listener->untaken_cost < BUS_WINDOW && (msg = backlog_pop(listener->backlog));
         msg_destroy(&msg))
        deliver(listener, MSG_AS(bus_message, msg));
}

static void remove_listener(void *context)
{
    listener_t *listener = context;
    bus_t *bus = listener->bus;
    log_info("the listener on '%s' has left", listener->namespace);
    if (listener->untaken > 0)
        drops_add(bus->drops, NULL, listener->namespace, DROP_LISTENER_LEFT, listener->untaken);
    for (msg_t *msg; (msg = backlog_pop(listener->backlog)); msg_destroy(&msg))
        if (!is_kept(bus, MSG_AS(bus_message, msg)))
            drop(bus, MSG_AS(bus_message, msg), DROP_LISTENER_LEFT);
    request_fail(listener->request, ERR_SHUTTING_DOWN, "the server is shutting down");
    zhashx_delete(bus->listeners, listener->namespace);
    backlog_destroy(&listener->backlog);
    free(listener->namespace);
    free(listener);
}

static void redeliver(void *context, msg_t **copy)
{
    listener_t *listener = context;
    if (listener->untaken_cost < BUS_WINDOW)
        deliver(listener, MSG_AS(bus_message, *copy));
    else
        backlog_push(listener->backlog, copy);
    msg_destroy(copy);
}

static void on_subscribe(bus_t *self, request_t *request, const msg_bus_subscribe_t *subscribe)
{
    const listener_t *holder = zhashx_lookup(self->listeners, subscribe->namespace);
    if (holder) {
        request_fail(request, ERR_NAMESPACE_ALREADY_REGISTERED,
                     "the namespace '%s' has had a listener since %s; stop that one first",
                     holder->namespace, timestamp_format(holder->created_us).text);
        return;
    }
    if (zhashx_size(self->listeners) == LISTENERS_MAX) {
        request_fail(request, ERR_SERVER_BUSY, "the server is at its limit of %d listeners",
                     LISTENERS_MAX);
        return;
    }
    listener_t *listener = xcalloc(1, sizeof *listener);
    *listener = (listener_t){.bus = self,
                             .request = request,
                             .namespace = xstrdup(subscribe->namespace),
                             .created_us = clock_wall_us(),
                             .backlog = backlog_new()};
    zhashx_insert(self->listeners, listener->namespace, listener);
    request_on_cancel(request, remove_listener, listener);
    request_progress(request, MSG(ok));
    log_info("a listener has subscribed to '%s'", listener->namespace);
    if (self->pending)
        pending_replay(self->pending, listener->namespace, clock_steady_ms(), redeliver, listener);
    drop_excess(listener);
}

static pending_key_t request_of(const msg_bus_respond_t *response)
{
    return (pending_key_t){response->namespace, response->shed, response->in_reply_to};
}

static void on_forwarded(void *context, msg_t *reply, const err_t *err)
{
    autofree response_t *self = context;
    const msg_bus_respond_t *response = MSG_AS(bus_respond, request_message(self->request));
    // A shed that was only busy can be answered again. One that has gone has forgotten its request.
    if (response->final && (reply || err->code == ERR_SHED_NOT_CONNECTED))
        pending_remove(self->bus->pending, request_of(response));
    else if (response->final)
        pending_release(self->bus->pending, request_of(response));
    else if (reply)
        pending_acknowledge(self->bus->pending, request_of(response));
    if (reply)
        request_reply(self->request, MSG(ok));
    else
        request_error(self->request, err);
}

static void on_respond(bus_t *self, request_t *request, const msg_bus_respond_t *respond)
{
    // By now the name may be another shed's.
    if (pending_is_orphan(self->pending, request_of(respond))) {
        request_fail(request, ERR_SHED_NOT_CONNECTED,
                     "shed '%s' has lost its connection since it made that request", respond->shed);
        return;
    }
    if (!pending_claim(self->pending, request_of(respond), respond->final, clock_steady_ms())) {
        request_fail(request, ERR_FORBIDDEN,
                     "in_reply_to names no pending request of shed '%.64s' on '%s'; a request can "
                     "be answered once, within an hour",
                     respond->shed, respond->namespace);
        return;
    }
    response_t *response = xcalloc(1, sizeof *response);
    *response = (response_t){self, request};
    actor_ask(self->actor, ACTOR_EDGE, &respond->head, TIMEOUT_QUICK_MS, on_forwarded, response);
}

static void on_list(bus_t *self, request_t *request, UNUSED const msg_bus_listener_list_t *list)
{
    autojson json_t *listeners = json_array();
    autostrv strv_t names = {0};
    for (listener_t *each = zhashx_first(self->listeners); each;
         each = zhashx_next(self->listeners))
        strv_add(&names, each->namespace);
    strv_sort(&names);
    for (size_t i = 0; i < names.count; i++) {
        const listener_t *each = zhashx_lookup(self->listeners, names.items[i]);
        json_array_append_new(listeners,
                              json_pack("{s:s,s:s}", "namespace", each->namespace, "created_at",
                                        timestamp_format(each->created_us).text));
    }
    request_reply(request, MSG(bus_listener_listing, .listeners = listeners));
}

static void on_refused(bus_t *self, UNUSED request_t *request, const msg_bus_refused_t *refused)
{
    drops_add(self->drops, refused->shed, NULL, refused->reason, 1);
}

static void on_broken(bus_t *self, UNUSED request_t *request, const msg_bus_broken_t *broken)
{
    pending_orphan(self->pending, broken->shed);
}

static void on_sync(UNUSED bus_t *self, request_t *request, UNUSED const msg_bus_sync_t *sync)
{
    request_reply(request, MSG(ok));
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(bus_message, on_message);
        ON(bus_refused, on_refused);
        ON(bus_broken, on_broken);
        ON(bus_sync, on_sync);
        ON(bus_subscribe, on_subscribe);
        ON(bus_respond, on_respond);
        ON(bus_taken, on_taken);
        ON(bus_listener_list, on_list);
    default:
        return false;
    }
}

static void measure(void *state, json_t *samples)
{
    const bus_t *self = state;
    metrics_add(samples, METRIC_bus_listeners, (int64_t)zhashx_size(self->listeners), NULL);
    metrics_add(samples, METRIC_bus_messages_total, self->messages, NULL);
    metrics_add(samples, METRIC_bus_dropped_total, drops_total(self->drops), NULL);
}

static void *create(actor_t *actor, UNUSED const void *arguments, UNUSED err_t *err)
{
    bus_t *self = xcalloc(1, sizeof *self);
    *self = (bus_t){.actor = actor, .listeners = hash_table_new(), .drops = drops_new(actor)};
    self->pending = actor_config(actor)->auth.secure ? pending_new() : NULL;
    return self;
}

static void destroy(void *state)
{
    bus_t *self = state;
    for (listener_t *listener; (listener = zhashx_first(self->listeners));)
        remove_listener(listener);
    zhashx_destroy(&self->listeners);
    drops_destroy(&self->drops);
    pending_destroy(&self->pending);
    free(self);
}

const actor_class_t bus_actor = {
    .create = create, .handle = handle, .measure = measure, .destroy = destroy};
