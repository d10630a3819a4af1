// Several asks of one exchange, in flight at once.
#include "actors/api/httpd.h"

typedef struct {
    exchange_t *exchange;
    ask_t *ask; // NULL once it has ended
    outcome_t outcome;
} part_t;

struct gather {
    part_t **parts;
    size_t count, open;
    gathered_fn *on_gathered;
};

void gather_destroy(gather_t **gather)
{
    for (size_t i = 0; *gather && i < (*gather)->count; i++) {
        part_t *part = (*gather)->parts[i];
        ask_cancel(&part->ask);
        msg_destroy(&part->outcome.reply);
        free(part->outcome.label);
        free(part);
    }
    if (*gather)
        free((*gather)->parts);
    free_at(gather);
}

// The exchange lets go first, so that the callback can gather again.
static void finish(exchange_t *exchange)
{
    gather_t *gather = exchange->gather;
    exchange->gather = NULL;
    autofree const outcome_t **outcomes = xcalloc(gather->count + 1, sizeof(outcome_t *));
    for (size_t i = 0; i < gather->count; i++)
        outcomes[i] = &gather->parts[i]->outcome;
    gather->on_gathered(exchange, outcomes);
    gather_destroy(&gather);
}

static void on_answer(void *context, msg_t *reply, const err_t *err)
{
    part_t *part = context;
    part->ask = NULL;
    if (reply)
        part->outcome.reply = msg_move(reply);
    else
        part->outcome.err = *err;
    if (--part->exchange->gather->open == 0)
        finish(part->exchange);
}

static gather_t *gather_of(exchange_t *exchange)
{
    if (!exchange->gather)
        exchange->gather = xcalloc(1, sizeof *exchange->gather);
    return exchange->gather;
}

void exchange_scatter(exchange_t *exchange, const char *label, const char *to, const msg_t *msg,
                      int64_t timeout_ms)
{
    gather_t *gather = gather_of(exchange);
    part_t *part = xcalloc(1, sizeof *part);
    part->exchange = exchange;
    part->outcome.label = xstrdup(label);
    part->ask = actor_ask(exchange->httpd->actor, to, msg, timeout_ms, on_answer, part);
    gather->parts = xrealloc(gather->parts, gather->count + 1, sizeof(part_t *));
    gather->parts[gather->count++] = part;
    gather->open++;
}

void exchange_gather(exchange_t *exchange, gathered_fn *on_gathered)
{
    gather_t *gather = gather_of(exchange);
    gather->on_gathered = on_gathered;
    if (gather->open == 0)
        finish(exchange);
}
