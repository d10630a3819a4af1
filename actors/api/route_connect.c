// The routes to what listens inside a shed.
#include "actors/api/routes.h"

#include "proto/proxy.h"

#define CONNECT_TIMEOUT_MS MINUTE_MS

static void answer_upgrade(exchange_t *exchange, msg_t *reply)
{
    exchange_upgrade(exchange, CONNECT_PROTOCOL, fd_take(&MSG_AS(guest_stream, reply)->fd));
}

void route_connect(exchange_t *exchange)
{
    const char *name = exchange_parameter(exchange, 0), *text = exchange_parameter(exchange, 1);
    int port;
    if (!port_parse(text, &port))
        exchange_fail(exchange, ERR_INVALID_PORT, "invalid port '%.64s': it must be from 1 to %d",
                      text, PORT_MAX);
    else if (exchange_wait_for_guest(exchange) && exchange_expect_upgrade(exchange))
        exchange_ask(exchange, ACTOR_TUNNEL, MSG(tunnel_dial, .name = name, .port = port),
                     CONNECT_TIMEOUT_MS, answer_upgrade);
}

static json_t *ports_body(msg_t *listing)
{
    return json_pack("{s:O}", "ports", MSG_AS(ports_listing, listing)->ports);
}

static void answer_ports(exchange_t *exchange, msg_t *reply)
{
    autojson json_t *body = ports_body(reply);
    exchange_answer(exchange, 200, body);
}

static void send_ports(exchange_t *exchange, msg_t *listing)
{
    autojson json_t *body = ports_body(listing);
    exchange_event(exchange, "ports", body);
}

void route_ports(exchange_t *exchange)
{
    const char *name = exchange_parameter(exchange, 0);
    if (!exchange_wait_for_guest(exchange))
        return;
    if (exchange_accepts_events(exchange))
        exchange_watch(exchange, ACTOR_TUNNEL, MSG(ports_get, .name = name, .watch = true),
                       send_ports);
    else
        exchange_ask(exchange, ACTOR_TUNNEL, MSG(ports_get, .name = name), CONNECT_TIMEOUT_MS,
                     answer_ports);
}
