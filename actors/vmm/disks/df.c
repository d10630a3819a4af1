// The report of where the state directory's space goes.
#include <sys/stat.h>

#include "actors/vmm/disks/images.h"
#include "actors/vmm/disks/orphans.h"
#include "actors/vmm/disks/snapshot.h"
#include "actors/vmm/disks/tasks.h"
#include "actors/vmm/instance.h"
#include "base/file.h"

typedef struct {
    json_t *entries;
    usage_t total;
} section_t;

// Completes an entry with the files of its folder but `counted`, and with its total.
static void finish_entry(section_t *section, json_t *entry, const char *dir, const char *counted,
                         usage_t total)
{
    autostrv strv_t names = {0};
    dir_list(dir, &names, &(err_t){0});
    json_t *others = json_array();
    for (size_t i = 0; i < names.count; i++) {
        autofree char *path = path_join(dir, names.items[i]);
        struct stat status;
        if (lstat(path, &status) != 0 || !S_ISREG(status.st_mode) || str_equal(path, counted) ||
            str_ends(path, ".tmp"))
            continue;
        const char *kind = str_ends(path, ".json") ? "metadata" : "other";
        json_array_append_new(others, usage_entry(path, kind, &total));
    }
    json_object_set_new(entry, "other_files", others);
    json_object_set_new(entry, "total", usage_to_json(total));
    json_array_append_new(section->entries, entry);
    usage_add(&section->total, total);
}

static void add_shed(section_t *section, const server_config_t *config, const json_t *shed)
{
    autoinstance instance_t instance = instance_of(config, json_get_string(shed, "name"));
    usage_t total = {0};
    json_t *entry = json_object();
    for (const char *const *key = STRINGS("name", "status", "image"); *key; key++)
        json_put_string(entry, *key, json_get_string(shed, *key));
    json_object_set_new(entry, "rootfs", usage_entry(instance.upper, "rootfs", &total));
    if (path_exists(instance.console_log))
        json_object_set_new(entry, "console_log",
                            usage_entry(instance.console_log, "console_log", &total));
    finish_entry(section, entry, instance.dir, instance.console_log, total);
}

static void add_snapshot(section_t *section, const server_config_t *config, const char *name)
{
    autofree char *dir = snapshot_dir(config, name);
    autofree char *disk = path_join(dir, SNAPSHOT_DISK);
    autojson json_t *record = snapshot_read(config, name, &(err_t){0});
    usage_t total = {0};
    json_t *entry = json_pack("{s:s}", "name", name);
    json_put_string(entry, "source_shed", json_get_string(record, "source_shed"));
    json_object_set_new(entry, "rootfs", usage_entry(disk, "rootfs", &total));
    finish_entry(section, entry, dir, disk, total);
}

static void add_orphan(void *context, const orphan_t *orphan)
{
    section_t *section = context;
    json_array_append_new(section->entries,
                          usage_entry(orphan->path, orphan->kind, &section->total));
}

static void put_section(json_t *report, const char *key, const section_t *section)
{
    json_t *totals = json_object_get(report, "totals");
    usage_t all = usage_from_json(json_object_get(totals, "all"));
    usage_add(&all, section->total);
    json_object_set_new(report, key, section->entries);
    json_object_set_new(totals, key, usage_to_json(section->total));
    json_object_set_new(totals, "all", usage_to_json(all));
}

// What lies in the store has been counted with its image, so only kernel_path adds to `total`.
static void put_boot_files(json_t *report, const server_config_t *config, usage_t *total)
{
    autofree char *kernel = images_default_part(config, BOOT_KERNEL);
    autofree char *initrd = images_default_part(config, BOOT_INITRD);
    const char *fallback = server_config_default_backend(config)->kernel_path;
    if (kernel)
        json_object_set_new(report, "kernel", usage_entry(kernel, "kernel", &(usage_t){0}));
    else if (fallback && path_exists(fallback))
        json_object_set_new(report, "kernel", usage_entry(fallback, "kernel", total));
    if (initrd)
        json_object_set_new(report, "initrd", usage_entry(initrd, "initrd", &(usage_t){0}));
}

static json_t *begin_report(const server_config_t *config, const char *backend)
{
    json_t *report = json_object();
    json_put_string(report, "server_name", config->name);
    json_put_string(report, "backend", backend);
    json_put_string(report, "generated_at",
                    timestamp_format(clock_wall_us() / 1000000 * 1000000).text);
    json_object_set_new(report, "totals", json_object());
    json_object_set_new(report, "notes",
                        json_pack("[s]", "physical bytes may overcount extents that reflinks or "
                                         "hard links share"));
    return report;
}

json_t *task_df(actor_t *worker, const msg_t *order, err_t *err)
{
    const server_config_t *config = actor_config(worker);
    autojson json_t *listed = task_list_sheds(worker, err);
    autostrv strv_t names = {0};
    section_t images = {0};
    if (!listed || !snapshot_names(config, &names, err) ||
        !(images.entries = images_usage(config, &images.total, err)))
        return NULL;
    section_t sheds = {.entries = json_array()}, snapshots = {.entries = json_array()};
    section_t orphans = {.entries = json_array()};
    for (size_t i = 0; i < json_array_size(listed); i++)
        add_shed(&sheds, config, json_array_get(listed, i));
    for (size_t i = 0; i < names.count; i++)
        add_snapshot(&snapshots, config, names.items[i]);
    json_t *report = begin_report(config, MSG_AS(system_df, order)->backend);
    if (!orphans_visit(config, add_orphan, &orphans, err))
        json_array_append_new(json_object_get(report, "notes"),
                              json_sprintf("orphans may be missing: %s", err->text));
    put_boot_files(report, config, &images.total);
    put_section(report, "images", &images);
    put_section(report, "sheds", &sheds);
    put_section(report, "snapshots", &snapshots);
    put_section(report, "orphans", &orphans);
    return report;
}
