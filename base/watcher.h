// For code that computes from its state which of its libev watchers should run.
#pragma once

#include <ev.h>
#include <stdbool.h>

static inline void watcher_want(struct ev_loop *loop, ev_io *watcher, bool wanted)
{
    if (wanted)
        ev_io_start(loop, watcher);
    else
        ev_io_stop(loop, watcher);
}
