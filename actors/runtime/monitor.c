// The monitor actor: numbers the copies that senders make, and publishes them.
//
// Its XPUB socket shows who subscribes to what, so it can switch the copying on for the first
// reader and off after the last. A reader that falls behind loses copies, and sees a gap in `seq`.
#include "actors/runtime/internal.h"

#include "base/file.h"
#include "base/os.h"

#define READERS_ENDPOINT "inproc://monitor"

enum {
    BATCH = 256,
    SUBSCRIPTION_MAX = 1024, // bytes; a reader that sends more is cut off
};

typedef struct {
    actor_t *actor;
    const strv_t *actors;
    void *copies, *readers;
    char *path;
    ev_io copies_ready, readers_ready;
    ev_idle backlog;
    size_t topics; // that somebody subscribes to
    uint64_t seq;
} monitor_t;

typedef struct {
    int64_t sent_us;
    zframe_t *topic, *body;
} copy_t;

static void count_subscriptions(monitor_t *self)
{
    bool was_on = self->topics > 0;
    for (char subscribed; zmq_recv(self->readers, &subscribed, 1, ZMQ_DONTWAIT) > 0;) {
        if (subscribed == 1)
            self->topics++;
        else if (subscribed == 0 && self->topics > 0)
            self->topics--;
    }
    if (was_on != (self->topics > 0))
        for (size_t i = 0; i < self->actors->count; i++)
            actor_tell(self->actor, self->actors->items[i], MSG(tap, .on = !was_on));
}

static bool receive_copy(monitor_t *self, copy_t *copy)
{
    if (zmq_recv(self->copies, &copy->sent_us, sizeof copy->sent_us, ZMQ_DONTWAIT) < 0)
        return false;
    copy->topic = zframe_recv(self->copies);
    copy->body = zframe_recv(self->copies);
    return true;
}

static void publish(monitor_t *self, copy_t *copy)
{
    autobuf buf_t numbered = {0};
    buf_append(&numbered, zframe_data(copy->body), zframe_size(copy->body));
    msgpack_packer packer;
    packer_init(&packer, &numbered);
    pack_text(&packer, "seq");
    msgpack_pack_uint64(&packer, ++self->seq);
    zmq_send(self->readers, zframe_data(copy->topic), zframe_size(copy->topic),
             ZMQ_SNDMORE | ZMQ_DONTWAIT);
    zmq_send(self->readers, buf_data(&numbered), buf_len(&numbered), ZMQ_DONTWAIT);
    zframe_destroy(&copy->topic);
    zframe_destroy(&copy->body);
}

// The socket takes its senders in turn, which could show an answer before its question. So all
// that has arrived is put in the order of sending first.
static void serve(monitor_t *self)
{
    copy_t batch[BATCH], copy;
    int published = 0;
    while (published < BATCH && receive_copy(self, &copy)) {
        int place = published++;
        for (; place > 0 && batch[place - 1].sent_us > copy.sent_us; place--)
            batch[place] = batch[place - 1];
        batch[place] = copy;
    }
    for (int i = 0; i < published; i++)
        publish(self, &batch[i]);
    count_subscriptions(self);
    if (published == BATCH)
        ev_idle_start(actor_loop(self->actor), &self->backlog);
    else
        ev_idle_stop(actor_loop(self->actor), &self->backlog);
}

static void on_ready(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    serve(watcher->data);
}

static void on_backlog(UNUSED struct ev_loop *loop, ev_idle *watcher, UNUSED int events)
{
    serve(watcher->data);
}

static bool bind_all(monitor_t *self, err_t *err)
{
    autoclose int folder = -1;
    autofree char *alias = os_short_path(self->path, &folder, err);
    if (!alias)
        return false;
    autofree char *endpoint = xasprintf("ipc://%s", alias);
    const int64_t limit = SUBSCRIPTION_MAX;
    return (self->copies && self->readers &&
            zmq_setsockopt(self->readers, ZMQ_MAXMSGSIZE, &limit, sizeof limit) == 0 &&
            zmq_bind(self->copies, TAP_ENDPOINT) == 0 &&
            zmq_bind(self->readers, READERS_ENDPOINT) == 0 &&
            zmq_bind(self->readers, endpoint) == 0 && chmod(self->path, 0600) == 0) ||
           err_errno(err, "cannot listen on %s", self->path);
}

static void destroy(void *state)
{
    monitor_t *self = state;
    zmq_unbind(self->copies, TAP_ENDPOINT);
    zmq_unbind(self->readers, READERS_ENDPOINT);
    zmq_close(self->copies);
    zmq_close(self->readers);
    unlink(self->path);
    free(self->path);
    free(self);
}

static void *create(actor_t *actor, const void *arguments, err_t *err)
{
    monitor_t *self = xcalloc(1, sizeof *self);
    *self = (monitor_t){
        .actor = actor,
        .actors = arguments,
        .copies = socket_new(ZMQ_PULL, TAP_QUEUE_MAX),
        .readers = socket_new(ZMQ_XPUB, 2 * TAP_QUEUE_MAX),
        .path = path_join(actor_config(actor)->state_dir, MONITOR_SOCKET),
    };
    if (!bind_all(self, err)) {
        destroy(self);
        return NULL;
    }
    ev_io_init(&self->copies_ready, on_ready, socket_fd(self->copies), EV_READ);
    ev_io_init(&self->readers_ready, on_ready, socket_fd(self->readers), EV_READ);
    ev_idle_init(&self->backlog, on_backlog);
    self->copies_ready.data = self->readers_ready.data = self->backlog.data = self;
    ev_io_start(actor_loop(actor), &self->copies_ready);
    ev_io_start(actor_loop(actor), &self->readers_ready);
    serve(self);
    return self;
}

const actor_class_t monitor_actor = {.create = create, .destroy = destroy};
