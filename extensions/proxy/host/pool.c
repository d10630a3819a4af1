#include "extensions/proxy/host/pool.h"

#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "proto/errors.h"

#define IDLE_S 30.0
#define LOG_GAP_S 10.0

enum {
    IDLE_MAX = 512
};

struct pool {
    struct ev_loop *loop;
    dialer_t *dialer;
    TAILQ_HEAD(links, link) idle; // the latest first
    size_t idle_count;
    ev_timer sweep;
    ev_tstamp quiet_until;
};

int link_detach(link_t **link)
{
    link_t *self = *link;
    int fd = self->fd;
    ev_io_stop(self->pool->loop, &self->reader);
    ev_io_stop(self->pool->loop, &self->writer);
    free_at(link);
    return fd;
}

void link_close(link_t **link)
{
    if (*link && (*link)->fd >= 0) {
        int fd = link_detach(link);
        fd_close(&fd);
    } else if (*link) {
        (*link)->user = NULL;
        *link = NULL;
    }
}

static void leave_idle(link_t *self)
{
    TAILQ_REMOVE(&self->pool->idle, self, others);
    self->pool->idle_count--;
}

static void evict(link_t *self)
{
    leave_idle(self);
    link_close(&self);
}

void link_keep(link_t **link)
{
    link_t *self = *link;
    pool_t *pool = self->pool;
    *link = NULL;
    self->user = NULL;
    self->reused = true;
    self->idle_since = clock_steady_s();
    ev_io_stop(pool->loop, &self->writer);
    ev_io_start(pool->loop, &self->reader);
    TAILQ_INSERT_HEAD(&pool->idle, self, others);
    if (++pool->idle_count > IDLE_MAX)
        evict(TAILQ_LAST(&pool->idle, links));
    if (!ev_is_active(&pool->sweep))
        ev_timer_again(pool->loop, &pool->sweep);
}

// An idle link has nothing to say but that it has closed.
static void on_io(UNUSED struct ev_loop *loop, ev_io *watcher, int events)
{
    link_t *self = watcher->data;
    if (self->user)
        self->user->on_ready(self->context, events);
    else
        evict(self);
}

static void on_sweep(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    pool_t *self = timer->data;
    link_t *oldest;
    while ((oldest = TAILQ_LAST(&self->idle, links)) &&
           clock_steady_s() - oldest->idle_since > IDLE_S)
        evict(oldest);
    if (!oldest)
        ev_timer_stop(loop, timer);
}

// The sheds' own failures are on the page. The server's are for whoever runs the proxy.
static void log_failure(pool_t *self, const dial_result_t *result)
{
    int code = result->err->code;
    if (code == ERR_CONNECT_FAILED || code == ERR_SHED_NOT_FOUND || code == ERR_SHED_NOT_RUNNING ||
        code == ERR_SHED_UNRESPONSIVE || code == ERR_CANCELLED ||
        clock_steady_s() < self->quiet_until)
        return;
    self->quiet_until = clock_steady_s() + LOG_GAP_S;
    log_warn("%s", result->err->text);
}

static void on_dialled(void *context, const dial_result_t *result)
{
    link_t *self = context;
    if (result->err) {
        link_t gone = *self;
        free(self);
        log_failure(gone.pool, result);
        if (gone.user)
            gone.user->on_dialled(gone.context, NULL, result->err);
        return;
    }
    self->fd = result->fd;
    ev_io_init(&self->reader, on_io, self->fd, EV_READ);
    ev_io_init(&self->writer, on_io, self->fd, EV_WRITE);
    self->reader.data = self->writer.data = self;
    if (self->user)
        self->user->on_dialled(self->context, result->early, NULL);
    else
        link_close(&self);
}

static link_t *find_idle(pool_t *self, const target_t *target, double idle_max_s)
{
    for (link_t *each = TAILQ_FIRST(&self->idle);
         each && clock_steady_s() - each->idle_since < idle_max_s; each = TAILQ_NEXT(each, others))
        if (each->target.port == target->port && strcmp(each->target.shed, target->shed) == 0 &&
            !ev_is_pending(&each->reader))
            return each;
    return NULL;
}

link_t *pool_take(pool_t *self, const target_t *target, double idle_max_s, const link_user_t *user,
                  void *context)
{
    link_t *link = idle_max_s > 0 ? find_idle(self, target, idle_max_s) : NULL;
    if (link) {
        leave_idle(link);
    } else {
        link = xcalloc(1, sizeof *link);
        *link = (link_t){.fd = -1, .pool = self, .target = *target};
        autofree char *path = xasprintf("sheds/%s/connect/%d", target->shed, target->port);
        dialer_get(self->dialer, DIAL_UPGRADE, path, on_dialled, link);
    }
    link->user = user;
    link->context = context;
    return link;
}

pool_t *pool_new(struct ev_loop *loop, dialer_t *dialer)
{
    pool_t *self = xcalloc(1, sizeof *self);
    *self = (pool_t){.loop = loop, .dialer = dialer};
    TAILQ_INIT(&self->idle);
    ev_timer_init(&self->sweep, on_sweep, 0, IDLE_S / 6);
    self->sweep.data = self;
    return self;
}

void pool_destroy(pool_t **pool)
{
    pool_t *self = *pool;
    if (!self)
        return;
    while (!TAILQ_EMPTY(&self->idle))
        evict(TAILQ_FIRST(&self->idle));
    ev_timer_stop(self->loop, &self->sweep);
    free_at(pool);
}
