#include "actors/edge/dial.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>

#include "base/clock.h"
#include "base/sock.h"
#include "base/text.h"
#include "proto/agentproto.h"

enum {
    DIAL_TIMEOUT_MS = 30000,
    FIRST_RETRY_MS = 10, // while the backlog is full
    LAST_RETRY_MS = 1000,
    LINE_MAX_BYTES = 1024,
};

// Bytes to send, and whether a line comes back.
typedef struct {
    buf_t out;
    bool answered;
} step_t;

struct dial {
    struct ev_loop *loop;
    char *socket;
    int fd;
    int64_t deadline_ms, retry_ms;
    ev_io io;
    ev_timer timer;
    step_t steps[2]; // with the socket, then with the agent
    size_t step;
    buf_t line;
    char *answer;
    dial_fn *done;
    void *context;
};

void dial_cancel(dial_t **slot)
{
    dial_t *dial = *slot;
    if (!dial)
        return;
    ev_io_stop(dial->loop, &dial->io);
    ev_timer_stop(dial->loop, &dial->timer);
    fd_close(&dial->fd);
    for (size_t i = 0; i < ARRAY_LEN(dial->steps); i++)
        buf_free(&dial->steps[i].out);
    buf_free(&dial->line);
    free(dial->answer);
    free(dial->socket);
    free_at(slot);
}

static void finish(dial_t *dial, const err_t *err)
{
    dial_fn *done = dial->done;
    void *context = dial->context;
    int fd = err ? -1 : fd_take(&dial->fd);
    autofree char *answer = xstrdup(dial->answer);
    dial_cancel(&dial);
    done(context, fd, answer, err);
}

static void await(dial_t *dial, int events)
{
    ev_io_stop(dial->loop, &dial->io);
    ev_io_set(&dial->io, dial->fd, events);
    ev_io_start(dial->loop, &dial->io);
}

// Reads toward the end of the answer and not a byte further. Returns as read(2) does.
static ssize_t read_line(dial_t *dial)
{
    char peeked[LINE_MAX_BYTES];
    ssize_t count = recv(dial->fd, peeked, sizeof peeked - buf_len(&dial->line), MSG_PEEK);
    if (count <= 0)
        return count;
    const char *newline = memchr(peeked, '\n', (size_t)count);
    return buf_read(&dial->line, dial->fd, (size_t)(newline ? newline + 1 - peeked : count));
}

static bool take_answer(dial_t *dial, const char *line, err_t *err)
{
    if (str_starts(line, "ERR "))
        return err_set(err, "%s", line + strlen("ERR "));
    if (!str_equal(line, "OK") && !str_starts(line, "OK "))
        return err_set(err, "its agent gave an answer that makes no sense");
    const char *rest = line[2] ? line + strlen("OK ") : "";
    free(dial->answer);
    dial->answer = text_clean(rest, strlen(rest), TEXT_ONE_LINE);
    dial->step++;
    return true;
}

// Goes as far as it can without waiting.
static bool converse(dial_t *dial, err_t *err)
{
    while (dial->step < ARRAY_LEN(dial->steps)) {
        step_t *step = &dial->steps[dial->step];
        bool writing = buf_len(&step->out) > 0;
        if (!writing && !step->answered) {
            dial->step++;
            continue;
        }
        ssize_t count = writing ? buf_write(&step->out, dial->fd) : read_line(dial);
        if (io_would_block(count)) {
            await(dial, writing ? EV_WRITE : EV_READ);
            return true;
        }
        if (count <= 0)
            return err_set(err, "its agent is not listening");
        autofree char *line = buf_take_line(&dial->line);
        if (line && !take_answer(dial, line, err))
            return false;
        if (buf_len(&dial->line) == LINE_MAX_BYTES)
            return err_set(err, "its agent gave an answer that is too long");
    }
    return true;
}

static void on_io(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    dial_t *dial = watcher->data;
    err_t err;
    if (!converse(dial, &err))
        finish(dial, &err);
    else if (dial->step == ARRAY_LEN(dial->steps))
        finish(dial, NULL);
}

// Fires at once to connect, again while the listener's backlog is full, and at the deadline.
static void on_timer(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    dial_t *dial = timer->data;
    err_t err;
    int left_ms = clock_ms_until(dial->deadline_ms);
    if (dial->fd >= 0 || left_ms == 0) {
        err_set(&err, "its agent did not answer within %d s", DIAL_TIMEOUT_MS / 1000);
        finish(dial, &err);
        return;
    }
    dial->fd = sock_connect_unix(dial->socket, &err);
    if (dial->fd < 0 && errno != EAGAIN) {
        finish(dial, &err);
        return;
    }
    ev_timer_stop(loop, timer);
    ev_timer_set(timer, (double)(dial->fd < 0 ? dial->retry_ms : left_ms) / SECOND_MS, 0);
    ev_timer_start(loop, timer);
    dial->retry_ms = 2 * dial->retry_ms < LAST_RETRY_MS ? 2 * dial->retry_ms : LAST_RETRY_MS;
    if (dial->fd >= 0)
        on_io(loop, &dial->io, 0);
}

dial_t *dial_start(struct ev_loop *loop, const endpoint_t *endpoint, int port, buf_t *opening,
                   dial_fn *done, void *context)
{
    dial_t *dial = xcalloc(1, sizeof *dial);
    *dial = (dial_t){
        .loop = loop,
        .socket = endpoint->per_port ? xasprintf("%s-%d.sock", endpoint->socket, port)
                                     : xstrdup(endpoint->socket),
        .fd = -1,
        .deadline_ms = clock_steady_ms() + DIAL_TIMEOUT_MS,
        .retry_ms = FIRST_RETRY_MS,
        .steps = {{.answered = !endpoint->per_port}, {*opening, port == AGENT_PORT_PROXY}},
        .done = done,
        .context = context,
    };
    *opening = (buf_t){0};
    if (!endpoint->per_port)
        buf_printf(&dial->steps[0].out, "CONNECT %d\n", port);
    ev_init(&dial->io, on_io);
    ev_init(&dial->timer, on_timer);
    dial->io.data = dial->timer.data = dial;
    ev_feed_event(loop, &dial->timer, EV_TIMER);
    return dial;
}
