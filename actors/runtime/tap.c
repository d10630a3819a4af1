// The sender's half of the monitor: a redacted copy of a message, made only while someone reads.
#include "actors/runtime/internal.h"

static void pack_named_text(msgpack_packer *packer, const char *key, const char *text)
{
    pack_text(packer, key);
    pack_text(packer, text);
}

static void pack_named_count(msgpack_packer *packer, const char *key, uint64_t count)
{
    pack_text(packer, key);
    msgpack_pack_uint64(packer, count);
}

static void pack_copy(const actor_t *actor, const route_t *route, const msg_t *msg, buf_t *out)
{
    char trace[12];
    snprintf(trace, sizeof trace, "%08" PRIx32, route->header.trace);
    msgpack_packer packer;
    packer_init(&packer, out);
    // The count includes `seq`, which the monitor appends.
    msgpack_pack_map(&packer, 9 + (route->opened_us != 0) + (actor->tap_dropped != 0));
    pack_named_text(&packer, "time", timestamp_format(clock_wall_us()).text);
    pack_named_text(&packer, "from", actor->name);
    pack_named_text(&packer, "to", route->to);
    pack_named_text(&packer, "type", msg_name(msg->type));
    pack_named_text(&packer, "kind", msg_kind_name(route->header.kind));
    pack_named_text(&packer, "trace", trace);
    pack_named_count(&packer, "id", route->header.id);
    if (route->opened_us)
        pack_named_count(&packer, "elapsed_us", (uint64_t)(clock_steady_us() - route->opened_us));
    if (actor->tap_dropped)
        pack_named_count(&packer, "dropped", actor->tap_dropped);
    pack_text(&packer, "fields");
    msg_pack_public(&packer, msg);
}

void tap_switch(actor_t *actor, bool on)
{
    actor->tapped = on;
    if (!on && actor->tap) {
        zmq_close(actor->tap);
        actor->tap = NULL;
    }
}

void tap_copy(actor_t *actor, const route_t *route, const msg_t *msg)
{
    if (route->topic == MSG_ping || route->topic == MSG_tap)
        return;
    if (!actor->tap && (actor->tap = socket_new(ZMQ_PUSH, TAP_QUEUE_MAX)))
        zmq_connect(actor->tap, TAP_ENDPOINT);
    const char *topic = msg_name(route->topic);
    autobuf buf_t copy = {0};
    pack_copy(actor, route, msg, &copy);
    const int64_t now = clock_steady_us();
    bool sent = actor->tap &&
                zmq_send(actor->tap, &now, sizeof now, ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0 &&
                zmq_send(actor->tap, topic, strlen(topic), ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0 &&
                zmq_send(actor->tap, buf_data(&copy), buf_len(&copy), ZMQ_DONTWAIT) >= 0;
    actor->tap_dropped = sent ? 0 : actor->tap_dropped + 1;
}

void actor_note(actor_t *actor, const msg_t *msg)
{
    const route_t route = {ACTOR_MONITOR, {KIND_EVENT, 0, actor_trace(actor)}, msg->type, 0};
    if (actor->tapped)
        tap_copy(actor, &route, msg);
}
