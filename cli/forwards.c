#include "cli/forwards.h"

#include <errno.h>
#include <string.h>
#include <sys/queue.h>

#include "base/relay.h"
#include "base/sock.h"
#include "proto/errors.h"

#define ACCEPT_RETRY_S 0.1

enum {
    DIALS_MAX = 64 // under way for one port; further connections wait in its backlog
};

typedef struct forward {
    LIST_ENTRY(forward) place;
    forwards_t *set;
    mapping_t mapping;
    int fd; // -1 once removed; it is then kept only for its dials
    ev_io ready;
    ev_timer retry;
    size_t dials;
    char *trouble;
} forward_t;

typedef struct {
    forward_t *forward;
    int fd;
} caller_t;

struct forwards {
    struct ev_loop *loop;
    dialer_t *dialer;
    relays_t *relays;
    const char *shed;
    LIST_HEAD(, forward) all;
    forward_trouble_fn *on_trouble;
    void *context;
};

// The forward may be gone afterwards.
static void settle(forward_t *self)
{
    if (self->fd >= 0 && self->dials < DIALS_MAX && !ev_is_active(&self->retry))
        ev_io_start(self->set->loop, &self->ready);
    else
        ev_io_stop(self->set->loop, &self->ready);
    if (self->fd < 0 && self->dials == 0) {
        free(self->trouble);
        free(self);
    }
}

static void complain(forward_t *self, const err_t *err)
{
    if (!str_equal(self->trouble, err->text))
        self->set->on_trouble(self->set->context, self->mapping, err);
    str_set(&self->trouble, err->text);
}

static void on_dialled(void *context, const dial_result_t *result)
{
    autofree caller_t *caller = context;
    forward_t *self = caller->forward;
    if (!result->err) {
        free_at(&self->trouble);
        relay_start(self->set->relays,
                    (relay_side_t){caller->fd, buf_data(result->early), buf_len(result->early)},
                    (relay_side_t){.fd = result->fd}, NULL, NULL);
    } else {
        if (result->err->code != ERR_CANCELLED)
            complain(self, result->err);
        fd_close(&caller->fd);
    }
    self->dials--;
    settle(self);
}

static void on_ready(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    forward_t *self = watcher->data;
    int fd = sock_accept(self->fd);
    if (fd >= 0) {
        caller_t *caller = xcalloc(1, sizeof *caller);
        *caller = (caller_t){self, fd};
        autofree char *path =
            xasprintf("sheds/%s/connect/%d", self->set->shed, self->mapping.remote);
        dialer_get(self->set->dialer, DIAL_UPGRADE, path, on_dialled, caller);
        self->dials++;
    } else if (!io_would_block(fd) && errno != ECONNABORTED) {
        err_t err;
        err_errno(&err, "cannot accept a connection");
        complain(self, &err);
        ev_timer_again(loop, &self->retry);
    }
    settle(self);
}

static void on_retry(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    ev_timer_stop(loop, timer);
    settle(timer->data);
}

static int listen_locally(int port, err_t *err)
{
    int fd = sock_listen_tcp("127.0.0.1", port, err);
    if (fd < 0 && errno == EADDRINUSE)
        err_set(err, "local port %d is already in use", port);
    return fd;
}

bool forward_check_port(int local, err_t *err)
{
    autoclose int fd = listen_locally(local, err);
    return fd >= 0;
}

bool forwards_add(forwards_t *self, mapping_t *mapping, err_t *err)
{
    int fd = listen_locally(mapping->local, err);
    if (fd < 0)
        return false;
    mapping->local = sock_port(fd);
    forward_t *forward = xcalloc(1, sizeof *forward);
    *forward = (forward_t){.set = self, .mapping = *mapping, .fd = fd};
    ev_io_init(&forward->ready, on_ready, fd, EV_READ);
    ev_timer_init(&forward->retry, on_retry, 0, ACCEPT_RETRY_S);
    forward->ready.data = forward->retry.data = forward;
    LIST_INSERT_HEAD(&self->all, forward, place);
    settle(forward);
    return true;
}

static void retire(forward_t *self)
{
    LIST_REMOVE(self, place);
    ev_io_stop(self->set->loop, &self->ready);
    ev_timer_stop(self->set->loop, &self->retry);
    fd_close(&self->fd);
    settle(self);
}

void forwards_remove(forwards_t *self, int local)
{
    forward_t *each = LIST_FIRST(&self->all);
    while (each && each->mapping.local != local)
        each = LIST_NEXT(each, place);
    if (each)
        retire(each);
}

forwards_t *forwards_new(struct ev_loop *loop, dialer_t *dialer, const char *shed,
                         forward_trouble_fn *on_trouble, void *context)
{
    forwards_t *self = xcalloc(1, sizeof *self);
    *self = (forwards_t){loop, dialer, relays_new(loop), shed, {NULL}, on_trouble, context};
    return self;
}

void forwards_destroy(forwards_t **forwards)
{
    for (forward_t *each; (each = LIST_FIRST(&(*forwards)->all));)
        retire(each);
    relays_destroy(&(*forwards)->relays);
    free_at(forwards);
}
