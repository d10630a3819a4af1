// The host's side of the message bus.
#include "actors/api/routes.h"

#include "proto/bus.h"
#include "proto/envelope.h"
#include "proto/uuid.h"

static void answer_listeners(exchange_t *exchange, msg_t *reply)
{
    const strv_t *enabled = &exchange_config(exchange)->extensions;
    json_t *extensions = json_array();
    for (size_t i = 0; i < enabled->count; i++)
        json_array_append_new(extensions, json_string(enabled->items[i]));
    autojson json_t *body =
        json_pack("{s:O,s:o}", "listeners", MSG_AS(bus_listener_listing, reply)->listeners,
                  "extensions", extensions);
    exchange_answer(exchange, 200, body);
}

void route_plugin_listeners(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_BUS, MSG(bus_listener_list), TIMEOUT_QUICK_MS, answer_listeners);
}

static void answer_sheds(exchange_t *exchange, msg_t *reply)
{
    autojson json_t *body = json_pack("{s:O}", "sheds", MSG_AS(guest_listing, reply)->sheds);
    exchange_answer(exchange, 200, body);
}

void route_plugin_sheds(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_EDGE, MSG(guest_list), TIMEOUT_QUICK_MS, answer_sheds);
}

void route_plugin_messages(exchange_t *exchange)
{
    err_t err;
    const char *namespace = exchange_parameter(exchange, 0);
    if (namespace_check(namespace, &err))
        exchange_subscribe(exchange, namespace);
    else
        exchange_error(exchange, &err);
}

// A response that is written by hand has little more than its payload and what it answers.
static void fill_in(envelope_t *response, const char *namespace)
{
    if (!response->namespace)
        response->namespace = xstrdup(namespace);
    if (!response->type)
        response->type = xstrdup(ENVELOPE_RESPONSE);
    if (!response->id)
        response->id = xasprintf("%s", uuid_v7().text);
    if (!response->timestamp)
        response->timestamp = xasprintf("%s", timestamp_format(clock_wall_us()).text);
}

static bool read_response(const buf_t *body, const char *namespace, envelope_t *response,
                          err_t *err)
{
    if (!namespace_check(namespace, err))
        return false;
    if (!envelope_decode(buf_data(body), buf_len(body), response, err)) {
        err->code = ERR_INVALID_BODY;
        return err_wrap(err, "the body must be an envelope");
    }
    fill_in(response, namespace);
    // The agent obeys what comes on a reserved namespace.
    return namespace_check(response->namespace, err) &&
           (response->shed.name ||
            err_code(err, ERR_MISSING_SHED,
                     "the envelope needs shed.name; copy it from the request"));
}

void route_plugin_respond(exchange_t *exchange)
{
    err_t err;
    const char *namespace = exchange_parameter(exchange, 0);
    autoenvelope envelope_t response = {0};
    if (!read_response(exchange_body(exchange), namespace, &response, &err)) {
        exchange_error(exchange, &err);
        return;
    }
    bool secure = exchange_config(exchange)->auth.secure;
    if (secure && !str_equal(response.namespace, namespace)) {
        exchange_fail(exchange, ERR_FORBIDDEN, "the envelope's namespace is not '%s'", namespace);
        return;
    }
    autofree char *text = envelope_encode(&response);
    exchange_ask(exchange, secure ? ACTOR_BUS : ACTOR_EDGE,
                 MSG(bus_respond, .shed = response.shed.name, .namespace = namespace,
                     .in_reply_to = response.in_reply_to, .final = response.final,
                     .envelope = {text, strlen(text)}),
                 TIMEOUT_QUICK_MS, route_answer_nothing);
}
