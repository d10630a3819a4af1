// The kernel announces no new listener, so its tables are read twice a second while anyone
// watches. They begin with the listeners, so open connections add nothing to the cost.
#include "agent/ports.h"

#include <string.h>
#include <sys/queue.h>

#include "agent/loopback.h"
#include "agent/tcp_table.h"
#include "proto/proxy.h"

#define SCAN_S 0.5

typedef struct watcher {
    LIST_ENTRY(watcher) place;
    call_t *call;
    bool behind;
} watcher_t;

static LIST_HEAD(, watcher) watchers;
static ev_timer scanner;
static port_set_t latest;

static void scan_table(const char *path, port_set_t *found)
{
    FILE *table = fopen(path, "re");
    if (!table)
        return;
    for (uint16_t port; tcp_table_next(table, &port);)
        if (!loopback_is_own(port))
            port_set_add(found, port);
    fclose(table);
}

// A watcher that reads slowly skips to the newest list.
static void catch_up(void *owner)
{
    watcher_t *self = owner;
    if (!self->behind || buf_len(&self->call->out) > 0)
        return;
    self->behind = false;
    proxy_ports_append(&self->call->out, &latest);
    call_send(self->call);
}

static void scan(void)
{
    port_set_t found = {0};
    scan_table("/proc/net/tcp", &found);
    scan_table("/proc/net/tcp6", &found);
    if (memcmp(&found, &latest, sizeof found) == 0)
        return;
    latest = found;
    for (watcher_t *each = LIST_FIRST(&watchers); each; each = LIST_NEXT(each, place)) {
        each->behind = true;
        catch_up(each);
    }
}

static void on_scan(UNUSED struct ev_loop *loop, UNUSED ev_timer *timer, UNUSED int events)
{
    scan();
}

static void on_end(void *owner)
{
    watcher_t *self = owner;
    LIST_REMOVE(self, place);
    free(self);
    if (LIST_EMPTY(&watchers))
        ev_timer_stop(EV_DEFAULT, &scanner);
}

static void answer(call_t *call)
{
    scan();
    buf_puts(&call->out, "OK\n");
    proxy_ports_append(&call->out, &latest);
}

void ports_list(call_t *call, UNUSED const char *operand)
{
    answer(call);
    call_finish(call);
}

void ports_watch(call_t *call, UNUSED const char *operand)
{
    answer(call);
    if (LIST_EMPTY(&watchers)) {
        ev_timer_init(&scanner, on_scan, SCAN_S, SCAN_S);
        ev_timer_start(EV_DEFAULT, &scanner);
    }
    watcher_t *self = xcalloc(1, sizeof *self);
    self->call = call;
    LIST_INSERT_HEAD(&watchers, self, place);
    call_hold(call, catch_up, on_end, self);
    call_send(call);
}
