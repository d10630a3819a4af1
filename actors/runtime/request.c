// The answering side of a request.
//
// A cancel is acknowledged at once with a failure, and the handler's own answer is dropped later.
// So every request is answered exactly once on the wire, and a worker can wait for all its answers
// before it closes its socket, where a descriptor in a late reply would be lost.
#include "actors/runtime/internal.h"

#include <string.h>

struct request {
    actor_t *actor;
    char *key, *from;
    msg_header_t header;
    msg_t *msg;
    int64_t opened_us;
    bool cancelled, answered;
    void (*on_cancel)(void *context);
    void *context;
    request_t *next;
};

static char *key_of(const char *from, uint64_t id)
{
    return xasprintf("%s %" PRIu64, from, id);
}

static void send_back(request_t *request, msg_kind_t kind, const msg_t *msg)
{
    assert(!request->answered);
    const route_t route = {request->from,
                           {kind, request->header.id, request->header.trace},
                           request->msg->type,
                           request->opened_us};
    // If this fails, the asker has ended, or its deadline will answer for us.
    if (request->cancelled)
        msg_close_fds(msg);
    else
        actor_send(request->actor, &route, msg);
}

request_t *request_open(actor_t *actor, const char *from, const msg_header_t *header, msg_t **msg)
{
    request_t *request = xcalloc(1, sizeof *request);
    *request = (request_t){
        .actor = actor,
        .key = key_of(from, header->id),
        .from = xstrdup(from),
        .header = *header,
        .msg = *msg,
        .opened_us = clock_steady_us(),
    };
    *msg = NULL;
    zhashx_insert(actor->requests, request->key, request);
    if (zhashx_size(actor->requests) <= REQUESTS_MAX)
        return request;
    request_fail(request, ERR_SERVER_BUSY, "the server's %s is overloaded; try again", actor->name);
    return NULL;
}

void request_reply(request_t *request, const msg_t *reply)
{
    if (!request) {
        msg_close_fds(reply);
        return;
    }
    send_back(request, KIND_REPLY, reply);
    actor_t *actor = request->actor;
    zhashx_delete(actor->requests, request->key);
    request->answered = true;
    request->next = actor->answered;
    actor->answered = request;
}

void request_error(request_t *request, const err_t *err)
{
    autofree char *first = xstrndup(err->text, strcspn(err->text, "\n"));
    const char *rest = strchr(err->text, '\n');
    request_reply(request,
                  MSG(failure, .code = error_name(err->code), .message = first, .rest = rest));
}

void request_fail(request_t *request, int code, const char *format, ...)
{
    err_t err;
    va_list arguments;
    va_start(arguments, format);
    err_vcode(&err, code, format, arguments);
    va_end(arguments);
    request_error(request, &err);
}

void request_progress(request_t *request, const msg_t *progress)
{
    if (request)
        send_back(request, KIND_PROGRESS, progress);
}

bool request_cancelled(const request_t *request)
{
    return request && request->cancelled;
}

void request_on_cancel(request_t *request, void (*on_cancel)(void *context), void *context)
{
    request->on_cancel = on_cancel;
    request->context = context;
}

msg_t *request_message(const request_t *request)
{
    return request->msg;
}

void request_resume(request_t *request)
{
    if (request)
        request->actor->trace = request->header.trace;
}

void request_receive_cancel(actor_t *actor, const char *from, uint64_t id)
{
    autofree char *key = key_of(from, id);
    request_t *request = zhashx_lookup(actor->requests, key);
    if (!request || request->cancelled)
        return;
    send_back(request, KIND_REPLY,
              MSG(failure, .code = error_name(ERR_CANCELLED), .message = "cancelled"));
    request->cancelled = true;
    if (request->on_cancel)
        request->on_cancel(request->context);
}

void request_free_answered(actor_t *actor)
{
    for (request_t *request; (request = actor->answered);) {
        actor->answered = request->next;
        msg_destroy(&request->msg);
        free(request->key);
        free(request->from);
        free(request);
    }
}

void request_fail_all(actor_t *actor)
{
    for (request_t *request; (request = zhashx_first(actor->requests));)
        request_fail(request, ERR_SHUTTING_DOWN, "the server is shutting down");
}
