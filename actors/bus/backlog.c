#include "actors/bus/backlog.h"

#include "actors/runtime/hash_table.h"

enum {
    OVERHEAD_BYTES = 512 // what a message takes beside its envelope
};

typedef struct {
    char *shed;
    zlistx_t *messages; // never empty
    size_t bytes;
    void *place; // among the lanes
} lane_t;

struct backlog {
    zlistx_t *lanes; // the first is next
    zhashx_t *by_shed;
    size_t bytes;
};

static size_t size_of(const msg_t *msg)
{
    return MSG_AS(bus_message, msg)->envelope.length + OVERHEAD_BYTES;
}

backlog_t *backlog_new(void)
{
    backlog_t *self = xcalloc(1, sizeof *self);
    *self = (backlog_t){zlistx_new(), hash_table_new(), 0};
    return self;
}

void backlog_destroy(backlog_t **backlog)
{
    for (msg_t *msg; (msg = backlog_pop(*backlog));)
        msg_destroy(&msg);
    zlistx_destroy(&(*backlog)->lanes);
    zhashx_destroy(&(*backlog)->by_shed);
    free_at(backlog);
}

void backlog_push(backlog_t *self, msg_t **msg)
{
    const char *shed = MSG_AS(bus_message, *msg)->shed;
    lane_t *lane = zhashx_lookup(self->by_shed, shed);
    if (!lane) {
        lane = xcalloc(1, sizeof *lane);
        *lane = (lane_t){xstrdup(shed), zlistx_new(), 0, zlistx_add_end(self->lanes, lane)};
        zhashx_insert(self->by_shed, shed, lane);
    }
    lane->bytes += size_of(*msg);
    self->bytes += size_of(*msg);
    zlistx_add_end(lane->messages, *msg);
    *msg = NULL;
}

// Removes the message at the lane's cursor, and the lane with its last.
static msg_t *take(backlog_t *self, lane_t *lane)
{
    msg_t *msg = zlistx_detach_cur(lane->messages);
    lane->bytes -= size_of(msg);
    self->bytes -= size_of(msg);
    if (zlistx_size(lane->messages) == 0) {
        zlistx_delete(self->lanes, lane->place);
        zhashx_delete(self->by_shed, lane->shed);
        zlistx_destroy(&lane->messages);
        free(lane->shed);
        free(lane);
    }
    return msg;
}

msg_t *backlog_pop(backlog_t *self)
{
    lane_t *lane = zlistx_first(self->lanes);
    if (!lane)
        return NULL;
    zlistx_move_end(self->lanes, lane->place);
    zlistx_first(lane->messages);
    return take(self, lane);
}

msg_t *backlog_pop_excess(backlog_t *self)
{
    lane_t *longest = zlistx_first(self->lanes);
    if (!longest || self->bytes <= BACKLOG_SHED_MAX)
        return NULL;
    for (lane_t *lane = longest; lane; lane = zlistx_next(self->lanes))
        if (lane->bytes > longest->bytes)
            longest = lane;
    if (longest->bytes <= BACKLOG_SHED_MAX && self->bytes <= BACKLOG_MAX)
        return NULL;
    zlistx_last(longest->messages);
    return take(self, longest);
}
