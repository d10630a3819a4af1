// The route table, and the handlers that it names.
#pragma once

#include "actors/api/exchange.h"

// The token that a route needs in secure mode.
typedef enum {
    NEEDS_CONTROL,
    NEEDS_CREDENTIALS,
    NEEDS_EITHER,
    NEEDS_NOTHING,
} route_need_t;

typedef struct {
    const char *method;
    const char *pattern; // a {placeholder} matches one segment
    void (*handle)(exchange_t *exchange);
    route_need_t need;
} route_t;

// Finds the route of a still escaped path, and fills `parameters` with its decoded placeholders.
// If there is none, `allowed` lists the methods that the path does have.
const route_t *routes_match(const char *method, const char *path, strv_t *parameters,
                            buf_t *allowed);

// route_server.c
void route_info(exchange_t *exchange);
void route_host_key(exchange_t *exchange);

// route_metrics.c
void route_metrics(exchange_t *exchange);

// route_sheds.c
reply_fn route_answer_shed, route_answer_nothing;
void route_shed_list(exchange_t *exchange);
void route_shed_create(exchange_t *exchange);
void route_shed_get(exchange_t *exchange);
void route_shed_start(exchange_t *exchange);
void route_shed_stop(exchange_t *exchange);
void route_shed_delete(exchange_t *exchange);

// route_snapshots.c
void route_snapshot_list(exchange_t *exchange);
void route_snapshot_get(exchange_t *exchange);
void route_snapshot_create(exchange_t *exchange);
void route_snapshot_delete(exchange_t *exchange);
void route_shed_fork(exchange_t *exchange);
void route_shed_restore(exchange_t *exchange);
void route_shed_reset(exchange_t *exchange);
// These pass on what the disks actor answers, with 200 and with 201.
reply_fn route_answer_disks, route_answer_made;

// route_system.c
void route_system_df(exchange_t *exchange);
void route_system_prune(exchange_t *exchange);
void route_image_prune(exchange_t *exchange);

// route_sessions.c
void route_session_list(exchange_t *exchange);
void route_session_kill(exchange_t *exchange);
void route_session_list_all(exchange_t *exchange);

// route_logs.c
void route_logs(exchange_t *exchange);
void route_log(exchange_t *exchange);

// route_connect.c
void route_connect(exchange_t *exchange);
void route_ports(exchange_t *exchange);

// route_plugins.c
void route_plugin_listeners(exchange_t *exchange);
void route_plugin_messages(exchange_t *exchange);
void route_plugin_respond(exchange_t *exchange);
void route_plugin_sheds(exchange_t *exchange);

// route_images.c
void route_image_list(exchange_t *exchange);
void route_image_inspect(exchange_t *exchange);
void route_image_inspect_ref(exchange_t *exchange);
void route_image_tag(exchange_t *exchange);
void route_image_pull(exchange_t *exchange);
void route_image_push(exchange_t *exchange);
void route_image_delete(exchange_t *exchange);
void route_image_delete_ref(exchange_t *exchange);
