#include "agent/outbox.h"

#include <search.h>
#include <string.h>
#include <sys/queue.h>

#include "base/units.h"
#include "proto/errors.h"

#define UNSENT_MAX (32 * MIB)

struct post {
    char *id, *namespace;
    bool is_request;
    buf_t frame; // empty once it is sent
    int64_t timeout_ms;
    ev_timer deadline;
    post_fn *on_end;
    void *context;
    TAILQ_ENTRY(post) others;
};

static TAILQ_HEAD(, post) unsent = TAILQ_HEAD_INITIALIZER(unsent),
                          unanswered = TAILQ_HEAD_INITIALIZER(unanswered);
static void *unanswered_by_id; // for tsearch(3)
static size_t unsent_bytes;
static link_t *channel;

static int compare_ids(const void *left, const void *right)
{
    return strcmp(((const post_t *)left)->id, ((const post_t *)right)->id);
}

static void leave_unsent(post_t *post)
{
    TAILQ_REMOVE(&unsent, post, others);
    unsent_bytes -= buf_len(&post->frame);
    buf_free(&post->frame);
}

void outbox_cancel(post_t *post)
{
    if (buf_len(&post->frame) > 0) {
        leave_unsent(post);
    } else {
        TAILQ_REMOVE(&unanswered, post, others);
        tdelete(post, &unanswered_by_id, compare_ids);
    }
    ev_timer_stop(EV_DEFAULT, &post->deadline);
    free(post->id);
    free(post->namespace);
    free(post);
}

static void end(post_t *post, const frame_t *response, const err_t *err)
{
    post_fn *on_end = post->on_end;
    void *context = post->context;
    outbox_cancel(post);
    on_end(context, response, err);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    post_t *post = timer->data;
    err_t err;
    quantity_t waited = duration_format(post->timeout_ms);
    if (buf_len(&post->frame) > 0)
        err_code(&err, ERR_TIMEOUT, "the host did not take the message within %s", waited.text);
    else
        err_code(&err, ERR_TIMEOUT,
                 "no response on '%s' within %s; check that its listener runs on the host",
                 post->namespace, waited.text);
    end(post, NULL, &err);
}

// Tells whether the post goes on.
static bool transmit(post_t *post)
{
    buf_append(&channel->out, buf_data(&post->frame), buf_len(&post->frame));
    link_flush(channel);
    // The channel's owner learns of a failed write only when it is woken.
    if (channel->lost) {
        link_wake(channel);
        return true;
    }
    if (!post->is_request) {
        end(post, NULL, NULL);
        return false;
    }
    leave_unsent(post);
    TAILQ_INSERT_TAIL(&unanswered, post, others);
    if (!tsearch(post, &unanswered_by_id, compare_ids))
        abort();
    return true;
}

static bool has_room(void)
{
    return channel && !channel->lost && !link_backlogged(channel);
}

static bool has_unsent(const char *namespace)
{
    for (post_t *post = TAILQ_FIRST(&unsent); post; post = TAILQ_NEXT(post, others))
        if (str_equal(post->namespace, namespace))
            return true;
    return false;
}

static bool admit(bool queues_up, err_t *err)
{
    if (!channel)
        return err_code(err, ERR_NO_CONNECTION,
                        "the agent is not connected to the host; check that shed-server runs");
    // The first of its namespace gets in past a flood of another.
    return unsent_bytes < (queues_up ? UNSENT_MAX : 2 * UNSENT_MAX) ||
           err_code(err, ERR_SERVER_BUSY, "%zu MiB of messages wait for the host; try again",
                    unsent_bytes / MIB);
}

post_t *outbox_post(const envelope_t *envelope, int64_t timeout_ms, post_fn *on_end, void *context)
{
    err_t err;
    buf_t frame = {0};
    bool queues_up = has_unsent(envelope->namespace);
    if (!admit(queues_up, &err) || !envelope_append_frame(&frame, envelope, &err)) {
        on_end(context, NULL, &err);
        return NULL;
    }
    post_t *post = xcalloc(1, sizeof *post);
    *post = (post_t){
        .id = xstrdup(envelope->id),
        .namespace = xstrdup(envelope->namespace),
        .is_request = str_equal(envelope->type, ENVELOPE_REQUEST),
        .frame = frame,
        .timeout_ms = timeout_ms,
        .on_end = on_end,
        .context = context,
    };
    ev_timer_init(&post->deadline, on_deadline, (double)timeout_ms / 1000, 0);
    post->deadline.data = post;
    ev_timer_start(EV_DEFAULT, &post->deadline);
    unsent_bytes += buf_len(&frame);
    if (queues_up)
        TAILQ_INSERT_TAIL(&unsent, post, others);
    else
        TAILQ_INSERT_HEAD(&unsent, post, others);
    return queues_up || !has_room() || transmit(post) ? post : NULL;
}

void outbox_open(link_t *link)
{
    channel = link;
}

void outbox_close(int code, const char *why)
{
    channel = NULL;
    err_t err;
    err_code(&err, code, "%s", why);
    for (post_t *post = TAILQ_FIRST(&unsent), *next; post; post = next) {
        next = TAILQ_NEXT(post, others);
        end(post, NULL, &err);
    }
    for (post_t *post = TAILQ_FIRST(&unanswered), *next; post; post = next) {
        next = TAILQ_NEXT(post, others);
        end(post, NULL, &err);
    }
}

void outbox_pump(void)
{
    for (post_t *post = TAILQ_FIRST(&unsent), *next; post && has_room(); post = next) {
        next = TAILQ_NEXT(post, others);
        transmit(post);
    }
}

void outbox_receive(const envelope_t *response, const frame_t *frame)
{
    const post_t key = {.id = response->in_reply_to};
    post_t **found = key.id ? tfind(&key, &unanswered_by_id, compare_ids) : NULL;
    if (found)
        end(*found, frame, NULL);
}
