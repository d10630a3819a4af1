// The routes that account for disk space and reclaim it.
#include "actors/api/routes.h"
#include "base/text.h"
#include "base/units.h"

#define UNTIL_MS (MINUTE_MS * 60 * 72)
#define LOG_TAIL_MAX ((int64_t)(64 * MIB))

void route_system_df(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_DISKS,
                 MSG(system_df, .backend = exchange_default_backend(exchange)), TIMEOUT_SLOW_MS,
                 route_answer_disks);
}

static bool is_among(const char *word, const char *const *words)
{
    while (*words && !str_equal(*words, word))
        words++;
    return *words != NULL;
}

// Nothing is deleted on a guess, so a `dry_run` that is unclear is an error.
static bool read_dry_run(const exchange_t *exchange, bool *dry_run, err_t *err)
{
    autostrv strv_t values = {0};
    exchange_query_all(exchange, "dry_run", &values);
    for (size_t i = 0; i < values.count; i++) {
        if (is_among(values.items[i], STRINGS("1", "t", "T", "true", "TRUE", "True")))
            *dry_run = true;
        else if (!is_among(values.items[i], STRINGS("0", "f", "F", "false", "FALSE", "False")))
            return err_code(err, ERR_INVALID_REQUEST, "dry_run must be true or false, not '%.64s'",
                            values.items[i]);
    }
    return true;
}

static bool read_scope(const exchange_t *exchange, strv_t *scope, err_t *err)
{
    autostrv strv_t values = {0};
    exchange_query_all(exchange, "scope", &values);
    if (!values.count)
        strv_extend(&values, STRINGS("images", "instances", "orphans"));
    for (size_t i = 0; i < values.count; i++) {
        if (!is_among(values.items[i], STRINGS("images", "instances", "logs", "orphans")))
            return err_code(err, ERR_INVALID_REQUEST,
                            "unknown scope '%.64s'; choose images, instances, logs or orphans",
                            values.items[i]);
        if (!strv_has(scope, values.items[i]))
            strv_add(scope, values.items[i]);
    }
    strv_sort(scope);
    return true;
}

static bool read_limits(const exchange_t *exchange, msg_system_prune_t *prune, err_t *err)
{
    autofree char *until = exchange_query(exchange, "until");
    autofree char *tail = exchange_query(exchange, "log_tail_bytes");
    if (!str_empty(until) && !duration_parse(until, &prune->until_ms))
        return err_code(err, ERR_INVALID_REQUEST,
                        "until must be a duration such as 72h or 0s, and not negative: '%.64s'",
                        until);
    return str_empty(tail) || text_to_int(tail, 0, LOG_TAIL_MAX, &prune->log_tail_bytes) ||
           err_code(err, ERR_INVALID_REQUEST,
                    "log_tail_bytes must be from 0 to %" PRId64 ", not '%.64s'", LOG_TAIL_MAX,
                    tail);
}

void route_system_prune(exchange_t *exchange)
{
    msg_system_prune_t prune = {.head = {MSG_system_prune}, .until_ms = UNTIL_MS};
    autostrv strv_t scope = {0}, only = {0};
    err_t err;
    if (!read_dry_run(exchange, &prune.dry_run, &err) || !read_scope(exchange, &scope, &err) ||
        !read_limits(exchange, &prune, &err)) {
        exchange_error(exchange, &err);
        return;
    }
    exchange_query_all(exchange, "only", &only);
    prune.scope = strv_view(&scope);
    prune.only = strv_view(&only);
    prune.restricted = only.count > 0;
    exchange_ask(exchange, ACTOR_DISKS, &prune.head, TIMEOUT_SLOW_MS, route_answer_disks);
}

void route_image_prune(exchange_t *exchange)
{
    bool dry_run = false;
    err_t err;
    if (read_dry_run(exchange, &dry_run, &err))
        exchange_ask(exchange, ACTOR_DISKS, MSG(image_prune, .dry_run = dry_run), TIMEOUT_SLOW_MS,
                     route_answer_disks);
    else
        exchange_error(exchange, &err);
}
