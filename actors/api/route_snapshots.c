// The routes that copy or replace a shed's disk: snapshots, fork, restore and reset.
#include "actors/api/fields.h"
#include "actors/api/routes.h"

void route_answer_disks(exchange_t *exchange, msg_t *reply)
{
    exchange_answer(exchange, 200, MSG_AS(disks_answer, reply)->body);
}

void route_answer_made(exchange_t *exchange, msg_t *reply)
{
    exchange_answer(exchange, 201, MSG_AS(disks_answer, reply)->body);
}

// The body as an object in which these members, if present, are of these types. Otherwise it
// answers with the error, and returns NULL.
static json_t *read_body(exchange_t *exchange, const char *const *strings,
                         const char *const *numbers)
{
    err_t err;
    json_t *body = fields_parse(exchange_body(exchange), &err);
    bool valid = body != NULL;
    for (; valid && *strings; strings++)
        valid = field_check(body, *strings, JSON_STRING, &err);
    for (; valid && numbers && *numbers; numbers++)
        valid = field_check(body, *numbers, JSON_INTEGER, &err);
    if (!valid) {
        exchange_error(exchange, &err);
        json_release(&body);
    }
    return body;
}

void route_snapshot_list(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_DISKS, MSG(snapshot_list), TIMEOUT_SLOW_MS, route_answer_disks);
}

void route_snapshot_get(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_DISKS, MSG(snapshot_get, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_SLOW_MS, route_answer_disks);
}

void route_snapshot_delete(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_DISKS,
                 MSG(snapshot_delete, .name = exchange_parameter(exchange, 0)), TIMEOUT_SLOW_MS,
                 route_answer_nothing);
}

void route_snapshot_create(exchange_t *exchange)
{
    autojson json_t *body = read_body(exchange, STRINGS("name", "source_shed", "comment"), NULL);
    if (!body)
        return;
    exchange_offer_progress(exchange);
    exchange_ask(exchange, ACTOR_DISKS,
                 MSG(snapshot_create, .name = json_get_string(body, "name"),
                     .source = json_get_string(body, "source_shed"),
                     .comment = json_get_string(body, "comment")),
                 TIMEOUT_SLOW_MS, route_answer_made);
}

void route_shed_fork(exchange_t *exchange)
{
    autojson json_t *body = read_body(exchange, STRINGS("name"), STRINGS("cpus", "memory_mb"));
    if (!body)
        return;
    exchange_offer_progress(exchange);
    exchange_ask(exchange, ACTOR_DISKS,
                 MSG(shed_create, .name = json_get_string(body, "name"),
                     .fork_of = exchange_parameter(exchange, 0), .cpus = json_get_int(body, "cpus"),
                     .memory_mb = json_get_int(body, "memory_mb")),
                 TIMEOUT_SLOW_MS, route_answer_made);
}

void route_shed_restore(exchange_t *exchange)
{
    autojson json_t *body = read_body(exchange, STRINGS("snapshot"), NULL);
    if (!body)
        return;
    exchange_offer_progress(exchange);
    exchange_ask(exchange, ACTOR_DISKS,
                 MSG(snapshot_restore, .name = exchange_parameter(exchange, 0),
                     .snapshot = json_get_string(body, "snapshot")),
                 TIMEOUT_SLOW_MS, route_answer_disks);
}

void route_shed_reset(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_replace, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_SLOW_MS, route_answer_shed);
}
