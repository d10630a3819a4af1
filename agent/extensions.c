// Each extension goes through a round of its own, so a slow unit holds up no other: find the
// manifest, wait for systemd, enable the unit, ask whether it runs, ping the host. What has been
// achieved is skipped in later rounds, and what has failed is tried again.
#include "agent/extensions.h"

#include <string.h>

#include "agent/manifest.h"
#include "agent/outbox.h"
#include "agent/systemctl.h"
#include "agent/systemd.h"
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "proto/bundled.h"
#include "proto/bus.h"

#define ROUND_S (AGENT_BEAT_MS / 1000.0)
#define SYSTEMD_POLL_S 0.1

enum {
    PING_TIMEOUT_MS = 2000,
    DELIVERY_POLLS = 600, // for the manifest of a bundled extension, which the server is sending
};

typedef struct {
    char *namespace, *unit;
    bool unitless, activated;
    int delivery_polls;
    ev_timer round; // inactive while one is under way
    char *refusal;  // why systemctl did not enable it
    const char *guest, *host;
    char *problem;
} extension_t;

static struct {
    const settings_t *settings;
    void (*on_change)(void);
    extension_t *items[EXTENSIONS_MAX];
    size_t count;
    char *manifest_problems; // as last logged
} all;

static void schedule(extension_t *self, double seconds)
{
    ev_timer_stop(EV_DEFAULT, &self->round);
    ev_timer_set(&self->round, seconds, 0);
    ev_timer_start(EV_DEFAULT, &self->round);
}

static void end_round(extension_t *self, const char *guest, const char *host, const char *problem)
{
    schedule(self, ROUND_S);
    bool new_problem = !str_equal(problem, self->problem);
    if (new_problem && problem)
        log_warn("extension %s: %s", self->namespace, problem);
    if (!new_problem && str_equal(guest, self->guest) && str_equal(host, self->host))
        return;
    self->guest = guest;
    self->host = host;
    str_set(&self->problem, problem);
    all.on_change();
}

static void on_pong(void *self, const frame_t *response, UNUSED const err_t *err)
{
    end_round(self, "running", response ? "connected" : "unreachable", NULL);
}

static void on_state(void *context, bool running, const char *state)
{
    extension_t *self = context;
    bool failed = str_equal(state, "failed");
    // A unit that has run is systemd's to restart from here on.
    self->activated |= running || failed;
    if (running) {
        free_at(&self->refusal);
        autoenvelope envelope_t ping =
            envelope_make(self->namespace, ENVELOPE_REQUEST, "{\"operation\":\"ping\"}");
        outbox_post(&ping, PING_TIMEOUT_MS, on_pong, self);
    } else {
        end_round(self, failed ? "failed" : "stopped", "unknown", self->refusal);
    }
}

static void ask_state(extension_t *self)
{
    systemctl_run(STRINGS("is-active", self->unit), on_state, self);
}

static void on_enabled(void *context, bool succeeded, const char *output)
{
    extension_t *self = context;
    self->activated = succeeded;
    str_set(&self->refusal, succeeded ? NULL : output);
    ask_state(self);
}

// A bad file may be for no extension that is enabled, and would otherwise go unnoticed.
static void log_problems(const manifests_t *manifests)
{
    autostrv strv_t problems = {0};
    for (size_t i = 0; i < manifests->count; i++)
        if (manifests->items[i].problem)
            strv_add(&problems, manifests->items[i].problem);
    autofree char *together = strv_join(&problems, "\n");
    if (!str_equal(together, all.manifest_problems))
        for (size_t i = 0; i < problems.count; i++)
            log_warn("skipping a manifest: %s", problems.items[i]);
    str_set(&all.manifest_problems, together);
}

// Ends the round unless there is a unit to go on with.
static bool find_unit(extension_t *self)
{
    autofree char *folder = path_join(all.settings->etc, "shed-extensions.d");
    automanifests manifests_t manifests = {0};
    err_t err;
    if (!manifests_read(folder, &manifests, &err)) {
        end_round(self, "failed", "unknown", err.text);
        return false;
    }
    log_problems(&manifests);
    const manifest_t *manifest = manifests_find(&manifests, self->namespace);
    self->unitless = manifest && !manifest->problem && !manifest->unit;
    if (!manifest && all.settings->guest && extension_is_bundled(self->namespace) &&
        self->delivery_polls < DELIVERY_POLLS) {
        self->delivery_polls++;
        schedule(self, SYSTEMD_POLL_S);
    } else if (!manifest) {
        err_set(&err, "no manifest in %s has this namespace", folder);
        end_round(self, "stopped", "unknown", err.text);
    } else if (manifest->problem) {
        end_round(self, "failed", "unknown", manifest->problem);
    } else if (self->unitless) {
        end_round(self, "stopped", "unknown", "its manifest names no systemd_unit to start");
    } else {
        str_set(&self->unit, manifest->unit);
        return true;
    }
    return false;
}

static void on_round(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    extension_t *self = timer->data;
    if (self->activated)
        ask_state(self);
    else if (!find_unit(self))
        return;
    else if (!all.settings->guest)
        end_round(self, "stopped", "unknown", "an agent that was started by hand starts no units");
    else if (!systemd_is_init())
        end_round(self, "stopped", "unknown", "the shed's image does not run systemd");
    else if (!systemd_is_up())
        schedule(self, SYSTEMD_POLL_S);
    else // --runtime, or it would start at every later boot whatever the host enables.
        systemctl_run(STRINGS("enable", "--now", "--runtime", "--quiet", self->unit), on_enabled,
                      self);
}

static void enable(const char *namespace)
{
    for (size_t i = 0; i < all.count; i++)
        if (str_equal(all.items[i]->namespace, namespace))
            return;
    err_t err;
    if (!namespace_check(namespace, &err) || all.count == EXTENSIONS_MAX) {
        log_warn("ignoring an extension that is invalid, or past the limit of %d", EXTENSIONS_MAX);
        return;
    }
    extension_t *self = all.items[all.count++] = xcalloc(1, sizeof *self);
    *self = (extension_t){.namespace = xstrdup(namespace), .guest = "unknown", .host = "unknown"};
    ev_init(&self->round, on_round);
    self->round.data = self;
    schedule(self, 0);
}

void extensions_enable(const settings_t *settings, const char *payload, void (*on_change)(void))
{
    all.settings = settings;
    all.on_change = on_change;
    for (size_t i = 0; i < all.count; i++)
        if (ev_is_active(&all.items[i]->round))
            schedule(all.items[i], 0);
    autojson json_t *request = json_parse_object(payload, strlen(payload), &(err_t){0});
    const json_t *names = json_object_get(request, "extensions");
    for (size_t i = 0; i < json_array_size(names); i++)
        enable(json_string_value(json_array_get(names, i)));
}

json_t *extensions_health(void)
{
    json_t *health = NULL;
    for (size_t i = 0; i < all.count; i++) {
        const extension_t *each = all.items[i];
        if (each->unitless)
            continue;
        json_t *entry = json_pack("{s:s,s:s}", "guest", each->guest, "host", each->host);
        json_put_string(entry, "error", each->problem);
        health = health ? health : json_object();
        json_object_set_new(health, each->namespace, entry);
    }
    return health;
}
