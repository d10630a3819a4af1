// Reclaims space: old stopped sheds, then the images that nothing needs any more, then orphans,
// then console logs. A dry run walks the same code, and only leaves out the removing.
#include "actors/vmm/disks/images.h"
#include "actors/vmm/disks/orphans.h"
#include "actors/vmm/disks/tasks.h"
#include "actors/vmm/helpers/console/console_log.h"
#include "actors/vmm/instance.h"
#include "base/file.h"
#include "base/log.h"
#include "base/units.h"

#define HOUR_MS (60 * MINUTE_MS)
// No shed is older. An earlier time is from a host that had started without its clock.
#define YEAR_2020_US (INT64_C(1577836800) * 1000000)
#define LOG_TAIL_BYTES ((int64_t)(5 * MIB))

typedef struct {
    actor_t *worker;
    const server_config_t *config;
    const msg_system_prune_t *order;
    json_t *sheds; // as they were at the start
    strv_t gone;   // those that have been pruned, or would have; sorted, as `sheds` are
    json_t *items, *skipped, *notes;
    usage_t freed;
} prune_t;

// What an item, or something skipped, says of itself. Any but `kind` may be NULL.
typedef struct {
    const char *kind, *name, *path, *reason;
} subject_t;

static json_t *add_entry(json_t *list, subject_t subject)
{
    json_t *entry = json_object();
    json_put_string(entry, "kind", subject.kind);
    json_put_string(entry, "name", subject.name);
    json_put_string(entry, "path", subject.path);
    json_put_string(entry, "reason", subject.reason);
    json_array_append_new(list, entry);
    return entry;
}

static json_t *add_item(prune_t *self, subject_t subject, const char *action, usage_t freed)
{
    json_t *item = add_entry(self->items, subject);
    json_put_string(item, "action", action);
    json_object_set_new(item, "freed", usage_to_json(freed));
    usage_add(&self->freed, freed);
    return item;
}

static void note_failure(prune_t *self, const err_t *err)
{
    json_array_append_new(self->notes, json_sprintf("partial failure: %s", err->text));
}

static bool lists(const char *const *names, const char *name)
{
    while (names && *names && !str_equal(*names, name))
        names++;
    return names && *names;
}

// In its largest unit alone.
static quantity_t age_format(int64_t ms)
{
    quantity_t age = duration_format_rough(ms);
    age.text[strcspn(age.text, " ")] = '\0';
    return age;
}

// Why a shed must stay, or NULL.
static char *reason_to_keep(const prune_t *self, const json_t *shed, const instance_t *instance,
                            int64_t age_ms)
{
    const char *status = json_get_string(shed, "status");
    autorecord record_t stored = {0};
    err_t err;
    if (json_get_string(shed, "error"))
        return xstrdup(json_get_string(shed, "error"));
    if (!str_equal(status, "stopped"))
        return xstrdup("cannot prune running shed");
    if (!instance_load(instance, &stored, &err))
        return xstrdup(err.text);
    if (self->order->until_ms > 0 && age_ms < self->order->until_ms)
        return xasprintf("too recent (%s < %s)", age_format(age_ms).text,
                         duration_format(self->order->until_ms).text);
    if (self->order->until_ms > 0 && stored.status != SHED_STOPPED)
        return xstrdup("its age is unknown, as its last stop is not on record");
    if (self->order->until_ms > 0 && instance_used_at(instance) < YEAR_2020_US)
        return xstrdup("its age is unknown, as the host's clock was not set at its last stop");
    if (self->order->restricted && !lists(self->order->only, instance->name))
        return xstrdup("not among the sheds named");
    return NULL;
}

static void prune_shed(prune_t *self, const json_t *shed)
{
    const char *name = json_get_string(shed, "name");
    autoinstance instance_t instance = instance_of(self->config, name);
    int64_t used_at = instance_used_at(&instance);
    int64_t age_ms = (clock_wall_us() - used_at) / 1000;
    autofree char *reason = reason_to_keep(self, shed, &instance, age_ms);
    usage_t usage = usage_of(instance.dir);
    usage_add(&usage, usage_of(instance.upper_dir));
    err_t err;
    if (reason) {
        add_entry(self->skipped, (subject_t){"instance", name, NULL, reason});
    } else if (self->order->dry_run || worker_do(self->worker, ACTOR_SHEDS,
                                                 MSG(shed_prune, .name = name, .used_at = used_at),
                                                 TIMEOUT_SLOW_MS, &err)) {
        reason = xasprintf("deleted (stopped %s)", age_format(age_ms).text);
        add_item(self, (subject_t){"instance", name, NULL, reason}, "deleted", usage);
        strv_add(&self->gone, name);
    } else if (err.code == ERR_SHED_NOT_STOPPED || err.code == ERR_SHED_NOT_FOUND) {
        add_entry(self->skipped, (subject_t){"instance", name, NULL, err.text});
    } else {
        note_failure(self, &err);
    }
}

static void prune_sheds(prune_t *self)
{
    for (size_t i = 0; i < json_array_size(self->sheds); i++)
        prune_shed(self, json_array_get(self->sheds, i));
}

static void prune_images(prune_t *self)
{
    // In a real run those sheds are gone, and a new one of the same name must count.
    const strv_t *leaving = self->order->dry_run ? &self->gone : NULL;
    err_t err;
    autojson json_t *images = images_prune(self->config, leaving, self->order->dry_run, &err);
    if (!images)
        note_failure(self, &err);
    for (size_t i = 0; i < json_array_size(images); i++) {
        const json_t *image = json_array_get(images, i);
        subject_t subject = {"image", json_get_string(image, "name"),
                             json_get_string(image, "path"), NULL};
        json_t *item =
            add_item(self, subject, "deleted", usage_from_json(json_object_get(image, "freed")));
        json_object_set(item, "tags", json_object_get(image, "tags"));
    }
}

// The name of the shed in whose folder the path lies, or NULL.
static char *shed_holding(const prune_t *self, const char *path)
{
    autofree char *top = xasprintf("%s/", self->config->instances_dir);
    const char *name = str_starts(path, top) ? path + strlen(top) : "";
    const char *slash = strchr(name, '/');
    return slash ? xstrndup(name, (size_t)(slash - name)) : NULL;
}

static void prune_orphan(void *context, const orphan_t *orphan)
{
    prune_t *self = context;
    subject_t subject = {orphan->kind, NULL, orphan->path, orphan->keep};
    usage_t usage = usage_of(orphan->path);
    // What lies in the folder of a pruned shed has been counted with it.
    autofree char *shed = shed_holding(self, orphan->path);
    if (strv_has_sorted(&self->gone, shed))
        return;
    err_t err;
    if (orphan->keep)
        add_entry(self->skipped, subject);
    else if (self->order->dry_run || tree_remove(orphan->path, &err))
        add_item(self, subject, "deleted", usage);
    else
        note_failure(self, &err);
}

static void prune_orphans(prune_t *self)
{
    err_t err;
    if (!orphans_visit(self->config, prune_orphan, self, &err))
        note_failure(self, &err);
}

// Returns how much of `tail` is left over.
static int64_t prune_log(prune_t *self, const char *name, const char *path, int64_t tail)
{
    const int64_t block = 4 * KIB;
    usage_t usage = usage_of(path);
    if (usage.logical <= tail)
        return tail - usage.logical;
    int64_t blocks_left = (tail + block - 1) / block * block;
    usage_t freed = {usage.logical - tail,
                     usage.physical > blocks_left ? usage.physical - blocks_left : 0};
    err_t err;
    if (self->order->dry_run || console_log_cut(path, (size_t)tail, &err))
        add_item(self, (subject_t){"console_log", name, path, NULL}, "truncated", freed);
    else
        note_failure(self, &err);
    return 0;
}

// A shed's two logs count as one, so the earlier run's is cut first.
static void prune_logs(prune_t *self)
{
    int64_t tail = self->order->log_tail_bytes ? self->order->log_tail_bytes : LOG_TAIL_BYTES;
    for (size_t i = 0; i < json_array_size(self->sheds); i++) {
        const char *name = json_get_string(json_array_get(self->sheds, i), "name");
        if (strv_has_sorted(&self->gone, name))
            continue;
        autoinstance instance_t instance = instance_of(self->config, name);
        int64_t left = prune_log(self, name, instance.console_log, tail);
        prune_log(self, name, instance.earlier_log, left);
    }
}

// As Go writes a duration: "72h0m0s".
static json_t *until_to_json(int64_t ms)
{
    double seconds = (double)(ms % MINUTE_MS) / SECOND_MS;
    int minutes = (int)(ms % HOUR_MS / MINUTE_MS);
    if (ms >= HOUR_MS)
        return json_sprintf("%" PRId64 "h%dm%gs", ms / HOUR_MS, minutes, seconds);
    return minutes ? json_sprintf("%dm%gs", minutes, seconds)
                   : json_string(duration_format(ms).text);
}

static json_t *write_report(const prune_t *self)
{
    const msg_system_prune_t *order = self->order;
    json_t *scope = json_array();
    for (const char *const *name = order->scope; name && *name; name++)
        json_array_append_new(scope, json_string(*name));
    return json_pack("{s:b,s:s,s:o,s:o,s:o,s:o,s:o,s:{s:o,s:I}}", "dry_run", order->dry_run,
                     "server_name", self->config->name, "scope", scope, "until",
                     until_to_json(order->until_ms), "items", self->items, "skipped", self->skipped,
                     "notes", self->notes, "totals", "freed", usage_to_json(self->freed), "items",
                     (json_int_t)json_array_size(self->items));
}

// A record whose image cannot be told stops the whole prune, before anything has been removed.
static bool check_images(actor_t *worker, err_t *err)
{
    autojson json_t *images = images_prune(actor_config(worker), NULL, true, err);
    return images != NULL;
}

json_t *task_prune(actor_t *worker, const msg_t *msg, err_t *err)
{
    static const struct {
        const char *scope;
        void (*run)(prune_t *self);
    } passes[] = {
        {"instances", prune_sheds},
        {"images", prune_images},
        {"orphans", prune_orphans},
        {"logs", prune_logs},
    };
    const msg_system_prune_t *order = MSG_AS(system_prune, msg);
    autojson json_t *sheds = task_list_sheds(worker, err);
    if (!sheds || (lists(order->scope, "images") && !check_images(worker, err)))
        return NULL;
    prune_t self = {
        .worker = worker,
        .config = actor_config(worker),
        .order = order,
        .sheds = sheds,
        .items = json_array(),
        .skipped = json_array(),
        .notes = json_pack("[s]", "physical bytes are each file's blocks; those that reflinks or "
                                  "hard links share are not reclaimed"),
    };
    for (size_t i = 0; i < ARRAY_LEN(passes) && !worker_cancelled(worker); i++)
        if (lists(order->scope, passes[i].scope))
            passes[i].run(&self);
    if (!order->dry_run)
        log_info("pruned %zu items, %s", json_array_size(self.items),
                 size_format(self.freed.physical).text);
    strv_free(&self.gone);
    return write_report(&self);
}

json_t *task_image_prune(actor_t *worker, const msg_t *order, err_t *err)
{
    json_t *images =
        images_prune(actor_config(worker), NULL, MSG_AS(image_prune, order)->dry_run, err);
    return images ? json_pack("{s:o}", "deleted", images) : NULL;
}
