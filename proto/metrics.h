// Every metric, and Prometheus's text format. Samples travel between actors as a JSON array.
#pragma once

#include "base/buf.h"
#include "base/json.h"
#include "base/strv.h"

#define METRICS_MEDIA_TYPE "text/plain; version=0.0.4; charset=utf-8"

// A name gets the prefix "shed_". One that ends in "_total" is a counter, and any other a gauge.
#define METRICS(X)                                                                                 \
    X(build_info, "The server's version.")                                                         \
    X(sheds, "Sheds, by backend and status.")                                                      \
    X(http_requests_total, "HTTP requests that have ended, by route and status.")                  \
    X(http_connections, "Open HTTP connections, not counting tunnels.")                            \
    X(ssh_connections, "Open SSH connections.")                                                    \
    X(tunnels, "Open Connect tunnels.")                                                            \
    X(tunnels_total, "Connect tunnels opened.")                                                    \
    X(bus_listeners, "Namespaces that have a listener.")                                           \
    X(bus_messages_total, "Messages from guests that reached the bus.")                            \
    X(bus_dropped_total, "Messages from guests that were not delivered.")                          \
    X(refusals_total, "Connections, requests and logins that were refused.")                       \
    X(audit_dropped_total, "Lines left out of the audit log.")                                     \
    X(actor_up, "Whether the actor answered this scrape.")                                         \
    X(actor_messages_total, "Messages that the actor has received.")                               \
    X(actor_mailbox_peak, "The most messages that the actor took before its mailbox was empty.")   \
    X(actor_queue_depth, "Requests that the actor has received and not yet answered.")             \
    X(actor_asks, "Requests of the actor's own that await an answer.")                             \
    X(actor_workers, "The actor's running workers.")

typedef enum {
#define X(name, help) METRIC_##name,
    METRICS(X)
#undef X
} metric_t;

// `labels` is NULL, or has each name followed by its value. Samples with equal labels add up.
void metrics_add(json_t *samples, metric_t metric, int64_t value, const char *const *labels);
void metrics_format(const json_t *samples, buf_t *out);
