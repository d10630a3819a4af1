// There is a tally for each shed, namespace and reason. The monitor hears of it at most once a
// second, and the log ever more seldom for as long as the drops go on.
#include "actors/bus/drops.h"

#include "base/log.h"

#define ANY "*"
#define SWEEP_S 1.0
#define LOG_GAP_FIRST_MS (10 * SECOND_MS)
#define LOG_GAP_LAST_MS (60 * MINUTE_MS)
#define FORGET_AFTER_MS MINUTE_MS

enum {
    // A guest can make up namespaces, so those past this many tallies share one for each reason.
    TALLIES_MAX = 16
};

typedef struct {
    char *namespace, *reason;
    int64_t unshown, unlogged;
    int64_t last_ms, next_log_ms, log_gap_ms;
} tally_t;

struct drops {
    actor_t *actor;
    zhashx_t *sheds; // a list of tallies for each
    ev_timer sweep;
    int64_t total;
};

static void log_tally(const char *shed, tally_t *tally)
{
    if (tally->unlogged > 0)
        log_warn("dropped %" PRId64 " message%s from shed '%s' on namespace '%s': %s",
                 tally->unlogged, tally->unlogged == 1 ? "" : "s", shed, tally->namespace,
                 tally->reason);
    tally->unlogged = 0;
}

static void report(drops_t *self, const char *shed, tally_t *tally)
{
    if (tally->unshown > 0)
        actor_note(self->actor,
                   MSG(bus_dropped, .shed = shed, .namespace = tally->namespace,
                       .reason = tally->reason, .count = tally->unshown, .total = self->total));
    tally->unshown = 0;
    if (tally->unlogged == 0 || clock_ms_until(tally->next_log_ms) > 0)
        return;
    log_tally(shed, tally);
    tally->next_log_ms = clock_steady_ms() + tally->log_gap_ms;
    tally->log_gap_ms =
        2 * tally->log_gap_ms < LOG_GAP_LAST_MS ? 2 * tally->log_gap_ms : LOG_GAP_LAST_MS;
}

static void sweep_shed(drops_t *self, const char *shed, bool forget_all)
{
    zlist_t *tallies = zhashx_lookup(self->sheds, shed);
    for (size_t left = zlist_size(tallies); left > 0; left--) {
        tally_t *tally = zlist_pop(tallies);
        report(self, shed, tally);
        if (!forget_all && clock_ms_until(tally->last_ms + FORGET_AFTER_MS) > 0) {
            zlist_append(tallies, tally);
            continue;
        }
        log_tally(shed, tally);
        free(tally->namespace);
        free(tally->reason);
        free(tally);
    }
    if (zlist_size(tallies) == 0) {
        zlist_destroy(&tallies);
        zhashx_delete(self->sheds, shed);
    }
}

static void sweep(drops_t *self, bool forget_all)
{
    zlistx_t *sheds = zhashx_keys(self->sheds);
    for (const char *shed = zlistx_first(sheds); shed; shed = zlistx_next(sheds))
        sweep_shed(self, shed, forget_all);
    zlistx_destroy(&sheds);
    if (zhashx_size(self->sheds) == 0)
        ev_timer_stop(actor_loop(self->actor), &self->sweep);
}

static void on_sweep(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    sweep(timer->data, false);
}

drops_t *drops_new(actor_t *actor)
{
    drops_t *self = xcalloc(1, sizeof *self);
    *self = (drops_t){.actor = actor, .sheds = hash_table_new()};
    ev_timer_init(&self->sweep, on_sweep, 0, SWEEP_S);
    self->sweep.data = self;
    return self;
}

void drops_destroy(drops_t **drops)
{
    sweep(*drops, true);
    zhashx_destroy(&(*drops)->sheds);
    free_at(drops);
}

static tally_t *find(zlist_t *tallies, const char *namespace, const char *reason)
{
    tally_t *tally = zlist_first(tallies);
    while (tally && !(str_equal(tally->namespace, namespace) && str_equal(tally->reason, reason)))
        tally = zlist_next(tallies);
    return tally;
}

void drops_add(drops_t *self, const char *shed, const char *namespace, const char *reason,
               int64_t count)
{
    shed = shed ? shed : ANY;
    zlist_t *tallies = zhashx_lookup(self->sheds, shed);
    if (!tallies)
        zhashx_insert(self->sheds, shed, tallies = zlist_new());
    if (!namespace || (zlist_size(tallies) >= TALLIES_MAX && !find(tallies, namespace, reason)))
    namespace = ANY;
    tally_t *tally = find(tallies, namespace, reason);
    bool is_first = !tally;
    if (is_first) {
        tally = xcalloc(1, sizeof *tally);
        *tally = (tally_t){xstrdup(namespace), xstrdup(reason), .log_gap_ms = LOG_GAP_FIRST_MS};
        zlist_append(tallies, tally);
    }
    self->total += count;
    tally->unshown += count;
    tally->unlogged += count;
    tally->last_ms = clock_steady_ms();
    if (is_first)
        report(self, shed, tally);
    if (!ev_is_active(&self->sweep))
        ev_timer_again(actor_loop(self->actor), &self->sweep);
}

int64_t drops_total(const drops_t *self)
{
    return self->total;
}
