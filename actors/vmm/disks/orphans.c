#include "actors/vmm/disks/orphans.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>

#include "actors/vmm/draft.h"
#include "base/file.h"

#define SIDECAR_PARENT "-rootfs.ext4"

enum {
    TMP_AGE_MIN_S = 60 * 60
};

typedef struct {
    const char *instances_dir;
    orphan_fn *visit;
    void *context;
    err_t *err;
} search_t;

// False ends the search.
typedef bool entry_fn(const search_t *self, const char *path, const char *name);

static bool each_entry(const search_t *self, const char *folder, entry_fn *look)
{
    autostrv strv_t names = {0};
    if (!dir_list(folder, &names, self->err))
        return errno == ENOTDIR;
    for (size_t i = 0; i < names.count; i++) {
        autofree char *path = path_join(folder, names.items[i]);
        if (!look(self, path, names.items[i]))
            return false;
    }
    return true;
}

// Visits something that is in use for as long as `lock`, which need not exist, is held.
static void visit_guarded(const search_t *self, const char *path, const char *kind,
                          const char *lock)
{
    orphan_t orphan = {path, kind, NULL};
    struct stat status;
    if (lstat(path, &status) != 0)
        return;
    autoclose int fd = open(lock, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0 ? errno != ENOENT : flock(fd, LOCK_EX | LOCK_NB) != 0)
        orphan.keep = "lock held (work in progress)";
    else if (str_equal(kind, "tmp") && time(NULL) - status.st_mtime < TMP_AGE_MIN_S)
        orphan.keep = "too recent (under 1h)";
    if (orphan.keep)
        fd_close(&fd);
    self->visit(self->context, &orphan);
}

static bool look_at_scratch(const search_t *self, const char *path, UNUSED const char *name)
{
    visit_guarded(self, path, "tmp", path);
    return true;
}

static bool look_for_tmp(const search_t *self, const char *path, const char *name)
{
    return !str_ends(name, ".tmp") || look_at_scratch(self, path, name);
}

static bool look_in_instance(const search_t *self, const char *path, UNUSED const char *name)
{
    return each_entry(self, path, look_for_tmp);
}

static bool look_for_draft(const search_t *self, const char *path, const char *name)
{
    return !draft_is_named(name) || look_at_scratch(self, path, name);
}

// A shed's folder is made before its disk and removed after it.
static bool look_at_upper(const search_t *self, const char *path, const char *name)
{
    autofree char *instance = path_join(self->instances_dir, name);
    if (draft_is_named(name))
        return look_at_scratch(self, path, name);
    if (!path_exists(instance) && path_exists(path))
        self->visit(self->context,
                    &(orphan_t){path, "upper",
                                "a disk without a record may hold work; remove it yourself"});
    return true;
}

// The Go shed keeps NAME-rootfs.ext4.tmp, .source and .lock beside an image that it converts.
static bool look_for_sidecar(const search_t *self, const char *path, const char *name)
{
    const char *dot = strrchr(path, '.');
    autofree char *parent = xstrndup(path, dot ? (size_t)(dot - path) : 0);
    if (!dot || !str_ends(parent, SIDECAR_PARENT))
        return look_for_tmp(self, path, name);
    autofree char *lock = xasprintf("%s.lock", parent);
    if (path_exists(parent))
        return true;
    if (str_equal(dot, ".lock"))
        self->visit(self->context, &(orphan_t){path, "lock", "a lock file is always kept"});
    else if (str_equal(dot, ".tmp") || str_equal(dot, ".source"))
        visit_guarded(self, path, dot + 1, lock);
    return true;
}

bool orphans_visit(const server_config_t *config, orphan_fn *visit, void *context, err_t *err)
{
    const char *images = config->images_dir;
    const struct {
        const char *top, *folder;
        entry_fn *look;
    } places[] = {
        {images, "", look_for_sidecar},
        {images, "/refs", look_for_tmp},
        {images, "/tags", look_for_tmp},
        {images, "/blobs/sha256", look_for_tmp},
        {images, "/derived", look_for_tmp},
        {images, "/staging", look_at_scratch},
        {config->instances_dir, "", look_in_instance},
        {config->snapshots_dir, "", look_for_draft},
        {config->uppers_dir, "", look_at_upper},
    };
    const search_t search = {config->instances_dir, visit, context, err};
    for (size_t i = 0; i < ARRAY_LEN(places); i++) {
        autofree char *folder = xasprintf("%s%s", places[i].top, places[i].folder);
        if (!each_entry(&search, folder, places[i].look))
            return false;
    }
    return true;
}
