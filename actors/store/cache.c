#include "actors/store/cache.h"

#include <fcntl.h>
#include <string.h>

#include "actors/runtime/worker.h"
#include "actors/store/slow.h"
#include "base/file.h"
#include "base/log.h"

#define RECORD "image.json"
#define LOCK_SUFFIX ".lock"
#define LOG_SUFFIX ".log"

enum {
    RECORD_VERSION = 1,
    RECORD_MAX = 64 * 1024,
    // One superseded entry stays this long after its last use, so that two versions of shed on a
    // machine do not keep undoing each other's builds.
    SPARE_KEPT_SECONDS = 7 * 24 * 60 * 60,
};

static char *cache_path(actor_t *worker, const char *key, const char *suffix)
{
    return xasprintf("%s/base/%s%s", actor_config(worker)->cache_dir, key, suffix);
}

static void list_files(actor_t *worker, strv_t *names)
{
    err_t ignored;
    autofree char *root = cache_path(worker, "", "");
    dir_list(root, names, &ignored);
}

void cache_list(actor_t *worker, strv_t *keys)
{
    autostrv strv_t names = {0};
    list_files(worker, &names);
    for (size_t i = 0; i < names.count; i++) {
        autofree char *key = xstrndup(names.items[i], strcspn(names.items[i], "."));
        if (source_is_key(key) && !strv_has(keys, key))
            strv_add(keys, key);
    }
}

bool cache_peek(actor_t *worker, const char *key, boot_blobs_t *blobs)
{
    err_t ignored;
    autofree char *folder = cache_path(worker, key, "");
    autofree char *record_path = path_join(folder, RECORD);
    autojson json_t *record = json_read_file(record_path, RECORD_MAX, &ignored);
    *blobs = (boot_blobs_t){0};
    if (json_get_int(record, "version") != RECORD_VERSION)
        return false;
    for (boot_part_t part = 0; part < BASE_PARTS; part++) {
        const json_t *file = json_object_get(record, source_files[part]);
        autofree char *path = path_join(folder, source_files[part]);
        oci_blob_t *blob = &blobs->parts[part];
        blob->size = json_get_int(file, "size");
        struct stat status;
        if (!oci_digest_parse(json_get_string(file, "digest"), &blob->sum) ||
            !source_check_file(path, &status, &ignored) || status.st_size != blob->size)
            return false;
    }
    return true;
}

static int lock_entry(actor_t *worker, const char *key, err_t *err)
{
    autofree char *root = cache_path(worker, "", "");
    if (!dir_make(root, err)) {
        err_wrap(err, "cannot use the image cache; set SHED_CACHE_DIR to a folder of your own");
        return -1;
    }
    autofree char *path = cache_path(worker, key, LOCK_SUFFIX);
    return lock_wait(worker, path, "Waiting for another process that is preparing the base image",
                     err);
}

// Takes over `*lock` if the entry is whole.
static cache_entry_t *open_locked(actor_t *worker, const char *key, int *lock, err_t *err)
{
    autofree char *folder = cache_path(worker, key, "");
    boot_blobs_t blobs;
    if (!cache_peek(worker, key, &blobs)) {
        err_set(err, "the cached image %s is missing or damaged; try again", folder);
        return NULL;
    }
    // The folder's time is that of its last use.
    utimensat(AT_FDCWD, folder, NULL, 0);
    cache_entry_t *entry = xcalloc(1, sizeof *entry);
    *entry = (cache_entry_t){.lock = fd_take(lock), .blobs = blobs};
    for (boot_part_t part = 0; part < BASE_PARTS; part++)
        entry->files[part] = path_join(folder, source_files[part]);
    return entry;
}

cache_entry_t *cache_open(actor_t *worker, const char *key, err_t *err)
{
    autoclose int lock = lock_entry(worker, key, err);
    return lock < 0 ? NULL : open_locked(worker, key, &lock, err);
}

void cache_close(cache_entry_t **entry)
{
    if (!*entry)
        return;
    fd_close(&(*entry)->lock);
    for (boot_part_t part = 0; part < BASE_PARTS; part++)
        free((*entry)->files[part]);
    free_at(entry);
}

static void discard(actor_t *worker, const char *key, const char *suffix)
{
    err_t err;
    autofree char *path = cache_path(worker, key, suffix);
    if (!tree_remove(path, &err))
        log_warn("%s", err.text);
}

// Needs the key's lock.
static void discard_drafts(actor_t *worker, const char *key)
{
    autostrv strv_t names = {0};
    list_files(worker, &names);
    autofree char *prefix = xasprintf("%s.", key);
    for (size_t i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        if (str_starts(name, prefix) && !str_ends(name, LOCK_SUFFIX) && !str_ends(name, LOG_SUFFIX))
            discard(worker, name, "");
    }
}

// In seconds since 1970, or 0 if there is no such entry.
static double last_use(actor_t *worker, const char *key)
{
    autofree char *folder = cache_path(worker, key, "");
    struct stat status;
    if (stat(folder, &status) != 0)
        return 0;
    return (double)status.st_mtim.tv_sec + (double)status.st_mtim.tv_nsec / 1e9;
}

static const char *choose_spare(actor_t *worker, const strv_t *keys, const char *current,
                                double since)
{
    const char *spare = NULL;
    double newest = since;
    for (size_t i = 0; i < keys->count; i++) {
        const char *key = keys->items[i];
        double used = last_use(worker, key);
        if (source_supersedes(current, key) && used > newest) {
            spare = key;
            newest = used;
        }
    }
    return spare;
}

// Passes over whatever is locked, as someone is making or importing it.
static void sweep_others(actor_t *worker, const char *current)
{
    autostrv strv_t keys = {0};
    cache_list(worker, &keys);
    const char *spare =
        choose_spare(worker, &keys, current, (double)time(NULL) - SPARE_KEPT_SECONDS);
    for (size_t i = 0; i < keys.count; i++) {
        err_t ignored;
        const char *key = keys.items[i];
        autofree char *lock_path = cache_path(worker, key, LOCK_SUFFIX);
        autoclose int lock = lock_try(lock_path, &ignored);
        if (lock < 0)
            continue;
        discard_drafts(worker, key);
        if (key != spare && source_supersedes(current, key)) {
            discard(worker, key, "");
            discard(worker, key, LOG_SUFFIX);
            discard(worker, key, LOCK_SUFFIX);
        }
    }
}

static bool seal_draft(const char *draft, err_t *err)
{
    autojson json_t *record = json_pack("{si}", "version", RECORD_VERSION);
    for (boot_part_t part = 0; part < BASE_PARTS; part++) {
        autofree char *path = path_join(draft, source_files[part]);
        struct stat status;
        sha256_t sum;
        if (!source_check_file(path, &status, err) || !seal_file(path, err) ||
            !sha256_file(path, &sum, err))
            return false;
        oci_digest_t digest = oci_digest_format(&sum);
        json_object_set_new(
            record, source_files[part],
            json_pack("{ss sI}", "digest", digest.text, "size", (json_int_t)status.st_size));
    }
    autofree char *record_path = path_join(draft, RECORD);
    return json_write_file(record_path, record, err);
}

// The draft's name is new each time, because the build of a killed server may not have ended yet.
static bool make_entry(actor_t *worker, const source_t *source, err_t *err)
{
    autofree char *folder = cache_path(worker, source->key, "");
    autofree char *draft = cache_path(worker, source->key, ".XXXXXX");
    autofree char *log_path = cache_path(worker, source->key, LOG_SUFFIX);
    if (!tree_remove(folder, err))
        return false;
    if (!mkdtemp(draft))
        return err_errno(err, "cannot make the directory %s", draft);
    if (source_produce(worker, source, draft, log_path, err)) {
        worker_say(worker, "Computing %s's digests", source->product->name);
        if (seal_draft(draft, err) && file_rename(draft, folder, err))
            return true;
    }
    discard_drafts(worker, source->key);
    return false;
}

// Leaves `err` alone.
static cache_entry_t *open_earlier(actor_t *worker, const source_t *source, const err_t *err)
{
    autostrv strv_t keys = {0};
    cache_list(worker, &keys);
    const char *newest = choose_spare(worker, &keys, source->key, 0);
    cache_entry_t *entry = newest ? cache_open(worker, newest, &(err_t){0}) : NULL;
    if (entry)
        worker_warn(worker, "%s. Using the earlier one", err->text);
    return entry;
}

cache_entry_t *cache_provide(actor_t *worker, const source_t *source, err_t *err)
{
    autoclose int lock = lock_entry(worker, source->key, err);
    if (lock < 0)
        return NULL;
    bool keep_earlier = source->product->stands_in;
    discard_drafts(worker, source->key);
    if (!keep_earlier) // before the build, which may need the room
        sweep_others(worker, source->key);
    cache_entry_t *entry = open_locked(worker, source->key, &lock, err);
    if (!entry && make_entry(worker, source, err))
        entry = open_locked(worker, source->key, &lock, err);
    fd_close(&lock);
    if (keep_earlier && entry)
        sweep_others(worker, source->key);
    else if (keep_earlier && !worker_cancelled(worker))
        entry = open_earlier(worker, source, err);
    return entry;
}
