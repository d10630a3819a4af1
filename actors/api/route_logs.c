// The routes of a shed's console and hook logs.
#include "actors/api/routes.h"

static json_t *body_of(msg_t *listing)
{
    return json_pack("{s:O}", "logs", MSG_AS(logs_listing, listing)->logs);
}

static void answer_logs(exchange_t *exchange, msg_t *listing)
{
    autojson json_t *body = body_of(listing);
    exchange_answer(exchange, 200, body);
}

static void send_logs(exchange_t *exchange, msg_t *listing)
{
    autojson json_t *body = body_of(listing);
    exchange_event(exchange, "logs", body);
}

static void ask_logs(exchange_t *exchange, const char *log)
{
    const char *name = exchange_parameter(exchange, 0);
    if (exchange_accepts_events(exchange))
        exchange_watch(exchange, ACTOR_SHEDS,
                       MSG(logs_get, .name = name, .log = log, .watch = true), send_logs);
    else
        exchange_ask(exchange, ACTOR_SHEDS, MSG(logs_get, .name = name, .log = log),
                     TIMEOUT_QUICK_MS, answer_logs);
}

void route_logs(exchange_t *exchange)
{
    ask_logs(exchange, NULL);
}

void route_log(exchange_t *exchange)
{
    ask_logs(exchange, exchange_parameter(exchange, 1));
}
