// Connections to the sheds' ports, made through the Connect API and kept for the next request.
#pragma once

#include <sys/queue.h>

#include "cli/dial.h"
#include "extensions/proxy/host/routes.h"

typedef struct pool pool_t;
typedef struct link link_t;

typedef struct {
    // It has connected, or cannot (`err`, after which it is gone).
    void (*on_dialled)(void *context, const buf_t *early, const err_t *err);
    void (*on_ready)(void *context, int events);
} link_user_t;

struct link {
    int fd; // -1 while it is being dialled
    bool reused;
    ev_io reader, writer; // the user starts and stops these

    pool_t *pool;
    TAILQ_ENTRY(link) others;
    target_t target;
    const link_user_t *user; // NULL if it is idle, or was given up while it was dialled
    void *context;
    ev_tstamp idle_since;
};

// The dialer is to be destroyed first.
pool_t *pool_new(struct ev_loop *loop, dialer_t *dialer);
void pool_destroy(pool_t **pool);

// A link that has been idle for less than `idle_max_s`, or else a new one. No callback comes from
// within this call.
link_t *pool_take(pool_t *pool, const target_t *target, double idle_max_s, const link_user_t *user,
                  void *context);
// These end a link's use, and clear `*link`. Only the last takes NULL, or one that is not yet
// connected.
void link_keep(link_t **link);
int link_detach(link_t **link);
void link_close(link_t **link);
