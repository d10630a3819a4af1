#include "actors/vmm/draft.h"

#include <fcntl.h>
#include <sys/file.h>

#include "base/file.h"
#include "base/log.h"
#include "proto/uuid.h"

#define PREFIX ".draft-"

static char *new_path(const char *parent)
{
    return xasprintf("%s/" PREFIX "%s.tmp", parent, uuid_v7().text);
}

static void remove_or_warn(const char *path)
{
    err_t err;
    if (!tree_remove(path, &err))
        log_warn("%s", err.text);
}

bool draft_begin(const char *parent, draft_t *draft, err_t *err)
{
    *draft = (draft_t){.dir = new_path(parent), .lock = -1};
    draft->disk = path_join(draft->dir, "rootfs.ext4");
    if (!dir_make(draft->dir, err))
        return false;
    draft->lock = open(draft->dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return (draft->lock >= 0 && flock(draft->lock, LOCK_SH) == 0) ||
           err_errno(err, "cannot lock %s", draft->dir);
}

void draft_end(draft_t *draft)
{
    if (!draft->dir)
        return;
    remove_or_warn(draft->dir);
    fd_close(&draft->lock);
    free_at(&draft->dir);
    free_at(&draft->disk);
}

bool draft_is_named(const char *name)
{
    return str_starts(name, PREFIX);
}

bool draft_discard(const char *path, err_t *err)
{
    autofree char *parent = path_parent(path);
    autofree char *rubbish = new_path(parent);
    return file_rename(path, rubbish, err) && tree_remove(rubbish, err);
}

void draft_sweep(const char *parent)
{
    autostrv strv_t names = {0};
    err_t err;
    if (!dir_list(parent, &names, &err))
        log_warn("%s", err.text);
    for (size_t i = 0; i < names.count; i++) {
        autofree char *path = path_join(parent, names.items[i]);
        if (draft_is_named(names.items[i]))
            remove_or_warn(path);
    }
}
