// The routes of a shed's life.
#include "actors/api/routes.h"

#include "actors/api/fields.h"
#include "proto/mounts.h"
#include "proto/names.h"

static void answer_listing(exchange_t *exchange, msg_t *reply)
{
    autojson json_t *body = json_pack("{s:O}", "sheds", MSG_AS(shed_listing, reply)->sheds);
    exchange_answer(exchange, 200, body);
}

void route_answer_shed(exchange_t *exchange, msg_t *reply)
{
    exchange_answer(exchange, 200, MSG_AS(shed_info, reply)->shed);
}

static void answer_created(exchange_t *exchange, msg_t *reply)
{
    exchange_answer(exchange, 201, MSG_AS(shed_info, reply)->shed);
}

void route_answer_nothing(exchange_t *exchange, UNUSED msg_t *reply)
{
    exchange_answer(exchange, 204, NULL);
}

void route_shed_list(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_list), TIMEOUT_QUICK_MS, answer_listing);
}

void route_shed_get(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_get, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_QUICK_MS, route_answer_shed);
}

void route_shed_start(exchange_t *exchange)
{
    exchange_offer_progress(exchange);
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_start, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_HOOKS_MS, route_answer_shed);
}

void route_shed_stop(exchange_t *exchange)
{
    exchange_offer_progress(exchange);
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_stop, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_SLOW_MS, route_answer_shed);
}

void route_shed_delete(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_delete, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_SLOW_MS, route_answer_nothing);
}

static bool read_strings(const json_t *body, const char *key, strv_t *strings, err_t *err)
{
    const json_t *list = json_object_get(body, key);
    for (size_t i = 0; json_is_string(json_array_get(list, i)); i++)
        strv_add(strings, json_string_value(json_array_get(list, i)));
    return !list || json_is_null(list) ||
           (json_is_array(list) && strings->count == json_array_size(list)) ||
           err_code(err, ERR_INVALID_REQUEST, "'%s' must be a list of strings", key);
}

static bool check_snapshot(const json_t *body, err_t *err)
{
    if (!field_check(body, "from_snapshot", JSON_STRING, err))
        return false;
    return str_empty(json_get_string(body, "from_snapshot")) ||
           (str_empty(json_get_string(body, "image")) &&
            str_empty(json_get_string(body, "repo"))) ||
           err_code(err, ERR_INVALID_REQUEST,
                    "'from_snapshot' excludes 'image' and 'repo'; a snapshot brings its own");
}

static bool check_create(const json_t *body, strv_t *add_dirs, err_t *err)
{
    return name_check_shed(json_get_string(body, "name"), err) &&
           field_check(body, "image", JSON_STRING, err) &&
           field_check(body, "backend", JSON_STRING, err) &&
           field_check(body, "cpus", JSON_INTEGER, err) &&
           field_check(body, "memory_mb", JSON_INTEGER, err) &&
           field_check(body, "upper_size_bytes", JSON_INTEGER, err) &&
           field_check(body, "repo", JSON_STRING, err) &&
           field_check(body, "local_dir", JSON_STRING, err) &&
           read_strings(body, "add_dirs", add_dirs, err) &&
           field_check(body, "no_provision", JSON_TRUE, err) &&
           mounts_check_choice(json_get_string(body, "local_dir"), add_dirs->count > 0,
                               !str_empty(json_get_string(body, "repo")), err) &&
           check_snapshot(body, err);
}

void route_shed_create(exchange_t *exchange)
{
    err_t err;
    autojson json_t *body = fields_parse(exchange_body(exchange), &err);
    if (!body) {
        // An odd code, but the one that existing clients get.
        exchange_fail(exchange, ERR_INVALID_SHED_NAME, "%s", err.text);
        return;
    }
    autostrv strv_t add_dirs = {0};
    if (!check_create(body, &add_dirs, &err)) {
        exchange_error(exchange, &err);
        return;
    }
    const char *snapshot = json_get_string(body, "from_snapshot");
    bool copied = !str_empty(snapshot);
    exchange_offer_progress(exchange);
    exchange_ask(
        exchange, copied ? ACTOR_DISKS : ACTOR_SHEDS,
        MSG(shed_create, .name = json_get_string(body, "name"),
            .image = json_get_string(body, "image"), .backend = json_get_string(body, "backend"),
            .cpus = json_get_int(body, "cpus"), .memory_mb = json_get_int(body, "memory_mb"),
            .upper_size_bytes = json_get_int(body, "upper_size_bytes"),
            .repo = json_get_string(body, "repo"), .local_dir = json_get_string(body, "local_dir"),
            .add_dirs = strv_view(&add_dirs), .from_snapshot = snapshot,
            .no_provision = json_is_true(json_object_get(body, "no_provision"))),
        TIMEOUT_HOOKS_MS, copied ? route_answer_made : answer_created);
}
