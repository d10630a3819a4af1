#include "actors/edge/heartbeat.h"

#include "base/json.h"
#include "base/text.h"

#define GAP_S 0.25

enum {
    PAYLOAD_MAX = 256 * 1024,
    PROBLEM_MAX = 512,
};

struct heartbeat {
    actor_t *actor;
    const char *shed;
    char *payload; // that waits for the gap to end
    ev_timer gap;
};

static const char *known_state(const json_t *entry, const char *key, const char *const *states)
{
    while (*states && !str_equal(*states, json_get_string(entry, key)))
        states++;
    return *states ? *states : "unknown";
}

static json_t *read_entry(const json_t *entry)
{
    json_t *clean = json_pack(
        "{s:s,s:s}", "guest", known_state(entry, "guest", STRINGS("running", "failed", "stopped")),
        "host", known_state(entry, "host", STRINGS("connected", "unreachable")));
    const char *problem = json_get_string(entry, "error");
    if (problem) {
        autofree char *text = text_clean(problem, text_fit(problem, PROBLEM_MAX), TEXT_ONE_LINE);
        json_put_string(clean, "error", text);
    }
    return clean;
}

// Only what this server has enabled is shown, whatever the guest reports.
static json_t *read_extensions(const heartbeat_t *self, const json_t *reported)
{
    const strv_t *enabled = &actor_config(self->actor)->extensions;
    json_t *extensions = json_object();
    for (size_t i = 0; i < enabled->count; i++) {
        const json_t *entry = json_object_get(reported, enabled->items[i]);
        if (entry)
            json_object_set_new(extensions, enabled->items[i], read_entry(entry));
    }
    return extensions;
}

static void pass_on(heartbeat_t *self)
{
    autojson json_t *payload = json_parse_object(self->payload, strlen(self->payload), &(err_t){0});
    free_at(&self->payload);
    ev_timer_again(actor_loop(self->actor), &self->gap);
    const char *started = json_get_string(payload, "started_at");
    int64_t started_at;
    if (!started || !timestamp_parse(started, &started_at) || started_at <= 0 ||
        started_at >= 2 * clock_wall_us())
        return;
    autojson json_t *extensions = read_extensions(self, json_object_get(payload, "extensions"));
    actor_tell(self->actor, ACTOR_SHEDS,
               MSG(guest_heartbeat, .name = self->shed, .started_at = started_at,
                   .extensions = extensions));
}

static void on_gap_over(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    heartbeat_t *self = timer->data;
    if (self->payload)
        pass_on(self);
    else
        ev_timer_stop(loop, timer);
}

heartbeat_t *heartbeat_new(actor_t *actor, const char *shed)
{
    heartbeat_t *self = xcalloc(1, sizeof *self);
    *self = (heartbeat_t){.actor = actor, .shed = shed};
    ev_timer_init(&self->gap, on_gap_over, 0, GAP_S);
    self->gap.data = self;
    return self;
}

void heartbeat_destroy(heartbeat_t **heartbeat)
{
    heartbeat_t *self = *heartbeat;
    ev_timer_stop(actor_loop(self->actor), &self->gap);
    free(self->payload);
    free_at(heartbeat);
}

void heartbeat_take(heartbeat_t *self, const char *payload)
{
    if (!payload || strlen(payload) > PAYLOAD_MAX)
        return;
    str_set(&self->payload, payload);
    if (!ev_is_active(&self->gap))
        pass_on(self);
}
