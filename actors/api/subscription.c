// A listener's stream: the bus actor's messages go out as events, and the bus actor is told how
// many the client has taken, so that few ever wait here.
#include "actors/api/httpd.h"

#include "base/os.h"
#include "base/sock.h"
#include "proto/api_limits.h"
#include "proto/bus.h"

// Time for the host of a listener that died unseen to answer a write with a reset.
#define PROBE_S 0.25

typedef struct {
    int64_t count, cost;
} amount_t;

struct subscription {
    exchange_t *exchange;
    char *namespace;
    ev_timer probe;
    ask_t *ask;
    amount_t waiting; // in the exchange's events
    amount_t taken;   // since the bus actor was last told
};

void subscription_settle(subscription_t *self)
{
    if (!self || !self->ask || self->taken.count == 0)
        return;
    actor_tell(self->exchange->httpd->actor, ACTOR_BUS,
               MSG(bus_taken, .namespace = self->namespace, .count = self->taken.count,
                   .cost = self->taken.cost));
    self->taken = (amount_t){0};
}

void subscription_drained(subscription_t *self)
{
    self->taken.count += self->waiting.count;
    self->taken.cost += self->waiting.cost;
    self->waiting = (amount_t){0};
    if (self->taken.cost >= BUS_WINDOW / 2)
        subscription_settle(self);
}

void subscription_destroy(subscription_t **subscription)
{
    subscription_t *self = *subscription;
    if (!self)
        return;
    subscription_settle(self);
    ask_cancel(&self->ask);
    ev_timer_stop(actor_loop(self->exchange->httpd->actor), &self->probe);
    free(self->namespace);
    free_at(subscription);
}

static void on_progress(void *context, msg_t *msg)
{
    subscription_t *self = context;
    if (msg->type == MSG_bus_message) {
        const bytes_t *envelope = &MSG_AS(bus_message, msg)->envelope;
        self->waiting.count++;
        self->waiting.cost += (int64_t)bus_cost(envelope->length);
        stream_send_line(self->exchange, "message", envelope->data);
        return;
    }
    sock_limit_backlog(exchange_socket(self->exchange), STREAM_UNACKNOWLEDGED_MS,
                       STREAM_UNSENT_BYTES);
    // The library holds the headers back until there is something to follow them.
    stream_keep_alive(self->exchange);
}

// Listeners take every event for an envelope, so a stream ends without one.
static void on_answer(void *context, UNUSED msg_t *reply, const err_t *err)
{
    subscription_t *self = context;
    self->ask = NULL;
    if (self->exchange->streaming)
        stream_end(self->exchange);
    else
        exchange_error(self->exchange, err);
}

// The listener that has the namespace, unless it turns out to have gone.
static exchange_t *find_holder(const subscription_t *self)
{
    zlistx_t *exchanges = self->exchange->httpd->exchanges;
    for (exchange_t *each = zlistx_first(exchanges); each; each = zlistx_next(exchanges)) {
        const subscription_t *other = each->subscription;
        if (!other || !other->ask || !str_equal(other->namespace, self->namespace))
            continue;
        if (!os_peer_has_closed(exchange_socket(each)))
            return each;
        exchange_abandon(each);
    }
    return NULL;
}

static void subscribe(subscription_t *self)
{
    self->ask = actor_ask(self->exchange->httpd->actor, ACTOR_BUS,
                          MSG(bus_subscribe, .namespace = self->namespace), TIMEOUT_NEVER_MS,
                          on_answer, self);
    ask_on_progress(self->ask, on_progress);
}

static void on_probed(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    find_holder(timer->data);
    subscribe(timer->data);
}

void exchange_subscribe(exchange_t *exchange, const char *namespace)
{
    subscription_t *self = exchange->subscription = xcalloc(1, sizeof *self);
    *self = (subscription_t){.exchange = exchange, .namespace = xstrdup(namespace)};
    ev_timer_init(&self->probe, on_probed, PROBE_S, 0);
    self->probe.data = self;
    exchange_t *holder = find_holder(self);
    if (!holder) {
        subscribe(self);
        return;
    }
    // Clients take a 409 as final, so it is given only for a holder that survives a write.
    if (holder->streaming)
        stream_keep_alive(holder);
    ev_timer_start(actor_loop(exchange->httpd->actor), &self->probe);
}
