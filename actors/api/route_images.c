// The image routes, but for prune.
#include "actors/api/routes.h"

#include "actors/api/fields.h"
#include "proto/oci_ref.h"

// A change waits for the store's lock, which a prune holds while it works.
#define CHANGE_TIMEOUT_MS (10 * MINUTE_MS)

static void answer_body(exchange_t *exchange, msg_t *reply)
{
    exchange_answer(exchange, 200, MSG_AS(image_answer, reply)->body);
}

void route_image_list(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_STORE, MSG(image_list), TIMEOUT_QUICK_MS, answer_body);
}

static void inspect(exchange_t *exchange, const char *name)
{
    exchange_ask(exchange, ACTOR_STORE, MSG(image_inspect, .name = name), TIMEOUT_QUICK_MS,
                 answer_body);
}

static void remove_name(exchange_t *exchange, const char *name)
{
    exchange_ask(exchange, ACTOR_STORE, MSG(image_delete, .name = name), CHANGE_TIMEOUT_MS,
                 route_answer_nothing);
}

static void with_ref(exchange_t *exchange, void (*ask)(exchange_t *exchange, const char *name))
{
    autofree char *ref = exchange_query(exchange, "ref");
    if (str_empty(ref))
        exchange_fail(exchange, ERR_INVALID_REQUEST, "name the image with ?ref=");
    else
        ask(exchange, ref);
}

void route_image_inspect(exchange_t *exchange)
{
    inspect(exchange, exchange_parameter(exchange, 0));
}

void route_image_inspect_ref(exchange_t *exchange)
{
    with_ref(exchange, inspect);
}

void route_image_delete(exchange_t *exchange)
{
    remove_name(exchange, exchange_parameter(exchange, 0));
}

void route_image_delete_ref(exchange_t *exchange)
{
    with_ref(exchange, remove_name);
}

// The request's body, if it has text for both keys.
static json_t *read_body(exchange_t *exchange, const char *first, const char *second, err_t *err)
{
    json_t *body = fields_parse(exchange_body(exchange), err);
    for (const char *const *key = STRINGS(first, second); body && *key; key++) {
        if (str_empty(json_get_string(body, *key))) {
            err_code(err, ERR_INVALID_REQUEST, "'%s' is required, as a string", *key);
            json_release(&body);
        }
    }
    return body;
}

void route_image_tag(exchange_t *exchange)
{
    err_t err;
    autojson json_t *body = read_body(exchange, "source", "target", &err);
    if (!body) {
        exchange_error(exchange, &err);
        return;
    }
    exchange_ask(exchange, ACTOR_STORE,
                 MSG(image_tag, .source = json_get_string(body, "source"),
                     .target = json_get_string(body, "target")),
                 CHANGE_TIMEOUT_MS, route_answer_nothing);
}

void route_image_pull(exchange_t *exchange)
{
    err_t err;
    oci_ref_t ref;
    autojson json_t *body = read_body(exchange, "docker_ref", "tag", &err);
    const char *tag = json_get_string(body, "tag"), *platform = json_get_string(body, "platform");
    if (!body || !field_check(body, "platform", JSON_STRING, &err) ||
        !field_check(body, "with_layers", JSON_TRUE, &err) || !oci_tag_check(tag, &err) ||
        !oci_ref_parse(json_get_string(body, "docker_ref"), &ref, &err) ||
        (!str_empty(platform) && !oci_platform_check(platform, &err))) {
        exchange_error(exchange, &err);
        return;
    }
    exchange_offer_progress(exchange);
    exchange_ask(exchange, ACTOR_STORE,
                 MSG(image_pull, .ref = ref.text, .tag = tag, .platform = platform,
                     .with_layers = json_is_true(json_object_get(body, "with_layers"))),
                 TIMEOUT_SLOW_MS, answer_body);
}

void route_image_push(exchange_t *exchange)
{
    err_t err;
    oci_ref_t ref;
    autojson json_t *body = read_body(exchange, "source", "destination", &err);
    const char *destination = json_get_string(body, "destination");
    if (!body || !oci_ref_parse(destination, &ref, &err)) {
        exchange_error(exchange, &err);
        return;
    }
    exchange_offer_progress(exchange);
    exchange_ask(
        exchange, ACTOR_STORE,
        MSG(image_push, .source = json_get_string(body, "source"), .destination = destination),
        TIMEOUT_SLOW_MS, answer_body);
}
