// Mailboxes keep their order, so the answer to one bus_sync acknowledges all that went before it.
#include "actors/edge/uplink.h"

#include "proto/bundled.h"
#include "proto/bus.h"

enum {
    LABEL_MAX = 128 // bytes in an id or a type
};

struct uplink {
    actor_t *actor;
    channel_t *channel;
    const char *shed, *backend;
    size_t unacknowledged, syncing; // by bus_cost(); the second is a part of the first
    ask_t *sync;
};

static void on_synced(void *context, msg_t *reply, const err_t *err);

static void charge(uplink_t *self, size_t cost)
{
    self->unacknowledged += cost;
    if (!self->sync && self->unacknowledged >= BUS_WINDOW / 2) {
        self->syncing = self->unacknowledged;
        self->sync = actor_ask(self->actor, ACTOR_BUS, MSG(bus_sync, .shed = self->shed),
                               TIMEOUT_QUICK_MS, on_synced, self);
    }
    channel_hold(self->channel, self->unacknowledged >= BUS_WINDOW);
}

static void on_synced(void *context, UNUSED msg_t *reply, UNUSED const err_t *err)
{
    uplink_t *self = context;
    self->sync = NULL;
    self->unacknowledged -= self->syncing;
    charge(self, 0);
}

uplink_t *uplink_new(actor_t *actor, channel_t *channel, const char *shed, const char *backend)
{
    uplink_t *self = xcalloc(1, sizeof *self);
    *self = (uplink_t){.actor = actor, .channel = channel, .shed = shed, .backend = backend};
    return self;
}

void uplink_destroy(uplink_t **uplink)
{
    ask_cancel(&(*uplink)->sync);
    free_at(uplink);
}

static bool is_label(const char *text)
{
    return text && strlen(text) <= LABEL_MAX;
}

// A guest can publish without the extension's program, so leaving that out withholds nothing. The
// proxy's namespace is open to any listener, and its host program checks for itself.
static bool is_withheld(const uplink_t *self, const char *namespace)
{
    return extension_is_bundled(namespace) && !str_equal(namespace, NAMESPACE_PROXY) &&
           !strv_has(&actor_config(self->actor)->extensions, namespace);
}

static void withhold(uplink_t *self, const envelope_t *envelope)
{
    if (str_equal(envelope->type, ENVELOPE_REQUEST)) {
        autofree char *payload =
            xasprintf("{\"error\":\"%s is not in the server's "
                      "extensions.enabled\",\"code\":\"" CODE_NOT_ENABLED "\"}",
                      envelope->namespace);
        autoenvelope envelope_t reply = envelope_reply(envelope, payload);
        channel_send(self->channel, &reply);
    }
    uplink_refuse(self, DROP_NOT_ENABLED);
}

void uplink_forward(uplink_t *self, const envelope_t *envelope)
{
    err_t err;
    if (!namespace_check(envelope->namespace, &err) || !is_label(envelope->id) ||
        !is_label(envelope->type)) {
        uplink_refuse(self, DROP_INVALID);
        return;
    }
    if (is_withheld(self, envelope->namespace)) {
        withhold(self, envelope);
        return;
    }
    // The copy borrows every string, and is only read.
    envelope_t stamped = *envelope;
    stamped.shed.name = (char *)self->shed;
    stamped.shed.backend = (char *)self->backend;
    stamped.shed.server = actor_config(self->actor)->name;
    autofree char *text = envelope_encode(&stamped);
    size_t length = strlen(text);
    actor_tell(self->actor, ACTOR_BUS,
               MSG(bus_message, .shed = self->shed, .namespace = envelope->namespace,
                   .id = envelope->id, .type = envelope->type, .envelope = {text, length}));
    charge(self, bus_cost(length));
}

void uplink_refuse(uplink_t *self, const char *reason)
{
    actor_tell(self->actor, ACTOR_BUS, MSG(bus_refused, .shed = self->shed, .reason = reason));
    charge(self, bus_cost(0));
}

void uplink_break(uplink_t *self)
{
    if (actor_config(self->actor)->auth.secure)
        actor_tell(self->actor, ACTOR_BUS, MSG(bus_broken, .shed = self->shed));
}
