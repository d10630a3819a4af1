// The asking side of a request: its deadline, and the promise of exactly one answer.
#include "actors/runtime/internal.h"

struct ask {
    actor_t *actor;
    char key[24];
    char *to;
    msg_header_t header;
    msg_type_t type;
    int64_t timeout_ms;
    int unsent; // the errno of a send that failed
    ev_timer deadline;
    answer_fn *on_answer;
    progress_fn *on_progress;
    void *context;
};

static void release(ask_t *ask)
{
    ev_timer_stop(ask->actor->loop, &ask->deadline);
    zhashx_delete(ask->actor->asks, ask->key);
    free(ask->to);
    free(ask);
}

static void answer(ask_t *ask, msg_t *reply, const err_t *err)
{
    answer_fn *on_answer = ask->on_answer;
    void *context = ask->context;
    release(ask);
    if (on_answer)
        on_answer(context, reply, err);
}

static void withdraw(const ask_t *ask)
{
    const route_t route = {ask->to, {KIND_CANCEL, ask->header.id, ask->header.trace}, ask->type, 0};
    if (!ask->unsent && !actor_send(ask->actor, &route, MSG(cancel)))
        ask->actor->answers_due--;
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    ask_t *ask = timer->data;
    err_t err;
    if (ask->unsent == EAGAIN)
        err_code(&err, ERR_SERVER_BUSY, "the server's %s is overloaded; try again", ask->to);
    else if (ask->unsent)
        err_code(&err, ERR_SHUTTING_DOWN, "the server's %s is not running", ask->to);
    else
        err_code(&err, ERR_TIMEOUT, "no answer to %s from %s within %g s", msg_name(ask->type),
                 ask->to, (double)ask->timeout_ms / SECOND_MS);
    withdraw(ask);
    answer(ask, NULL, &err);
}

ask_t *actor_ask(actor_t *actor, const char *to, const msg_t *msg, int64_t timeout_ms,
                 answer_fn *on_answer, void *context)
{
    ask_t *ask = xcalloc(1, sizeof *ask);
    *ask = (ask_t){
        .actor = actor,
        .to = xstrdup(to),
        .header = {KIND_REQUEST, ++actor->last_id, actor_trace(actor)},
        .type = msg->type,
        .timeout_ms = timeout_ms,
        .on_answer = on_answer,
        .context = context,
    };
    snprintf(ask->key, sizeof ask->key, "%" PRIu64, ask->header.id);
    zhashx_insert(actor->asks, ask->key, ask);
    if (actor_send(actor, &(route_t){to, ask->header, msg->type, 0}, msg))
        actor->answers_due++;
    else
        ask->unsent = errno;
    // A worker's loop may have stood still for a long time.
    ev_now_update(actor->loop);
    ev_timer_init(&ask->deadline, on_deadline, ask->unsent ? 0 : (double)timeout_ms / SECOND_MS, 0);
    ask->deadline.data = ask;
    ev_timer_start(actor->loop, &ask->deadline);
    return ask;
}

void ask_on_progress(ask_t *ask, progress_fn *on_progress)
{
    ask->on_progress = on_progress;
}

void ask_cancel(ask_t **ask)
{
    if (!*ask)
        return;
    withdraw(*ask);
    release(*ask);
    *ask = NULL;
}

void ask_receive(actor_t *actor, const msg_header_t *header, msg_t *msg)
{
    char key[24];
    snprintf(key, sizeof key, "%" PRIu64, header->id);
    ask_t *ask = zhashx_lookup(actor->asks, key);
    if (header->kind == KIND_REPLY && actor->answers_due)
        actor->answers_due--;
    if (!ask)
        return;
    if (header->kind == KIND_PROGRESS) {
        if (ask->on_progress)
            ask->on_progress(ask->context, msg);
    } else if (msg->type == MSG_failure) {
        const msg_failure_t *failure = MSG_AS(failure, msg);
        err_t err;
        err_code(&err, error_from_name(failure->code), "%s%s", failure->message,
                 failure->rest ? failure->rest : "");
        answer(ask, NULL, &err);
    } else {
        answer(ask, msg, NULL);
    }
}

void ask_fail_all(actor_t *actor)
{
    err_t err;
    err_code(&err, ERR_SHUTTING_DOWN, "the server is shutting down");
    for (ask_t *ask; (ask = zhashx_first(actor->asks));) {
        withdraw(ask);
        answer(ask, NULL, &err);
    }
}
