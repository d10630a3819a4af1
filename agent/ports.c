// The kernel announces no new listener, so its tables are read twice a second while anyone
// watches. They begin with the listeners, so open connections add nothing to the cost.
#include "agent/ports.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/queue.h>

#include "agent/loopback.h"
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

// The address is one or four words in hex, each in the machine's byte order.
static bool is_reachable(const char *hex)
{
    struct in6_addr address = {0};
    size_t words = strlen(hex) / 8;
    for (size_t i = 0; i < words; i++) {
        char word[9] = {0};
        memcpy(word, hex + 8 * i, 8);
        address.s6_addr32[4 - words + i] = (uint32_t)strtoul(word, NULL, 16);
    }
    if (words == 4 && !IN6_IS_ADDR_V4MAPPED(&address))
        return IN6_IS_ADDR_UNSPECIFIED(&address) || IN6_IS_ADDR_LOOPBACK(&address);
    return address.s6_addr32[3] == INADDR_ANY || address.s6_addr32[3] == htonl(INADDR_LOOPBACK);
}

static void scan_table(const char *path, port_set_t *found)
{
    FILE *table = fopen(path, "re");
    if (!table)
        return;
    for (char line[256], address[33], port[5], state[3]; fgets(line, sizeof line, table);) {
        if (sscanf(line, " %*[0-9]: %32[0-9A-F]:%4s %*s %2s", address, port, state) != 3)
            continue;
        if (strtol(state, NULL, 16) != TCP_LISTEN)
            break;
        uint16_t number = (uint16_t)strtoul(port, NULL, 16);
        if (is_reachable(address) && !loopback_is_own(number))
            port_set_add(found, number);
    }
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
