#include "actors/store/flatten/layer.h"

#include <string.h>

#include "actors/store/tar/tar.h"
#include "base/strv.h"
#include "base/text.h"
#include "base/units.h"

#define WHITEOUT ".wh."
#define OPAQUE ".wh..wh..opq"

typedef struct {
    flattening_t *all;
    tar_t *tar;
    struct archive_entry *entry;
} layer_t;

// Resolves "." and ".." by the letter, stopping at the root, and cuts off the last name. Returns
// the path of its folder, in memory that `*name` also points into; for the root that is "".
static char *split_path(const char *path, const char **name)
{
    char *clean = xcalloc(1, strlen(path) + 3), *end = clean;
    for (size_t length; *path; path += length + (path[length] == '/')) {
        length = strcspn(path, "/");
        if (length == 2 && str_starts(path, "..")) {
            while (end > clean && *--end != '/')
                continue;
        } else if (length > 1 || (length == 1 && *path != '.')) {
            *end++ = '/';
            end = mempcpy(end, path, length);
        }
    }
    *end = '\0';
    char *slash = strrchr(clean, '/');
    *name = slash ? slash + 1 : clean;
    if (slash)
        *slash = '\0';
    return clean;
}

// The first two would steer the overlay above the image, and the last is the builder's own.
static bool is_foreign(const char *xattr)
{
    return str_starts(xattr, "trusted.overlay.") || str_starts(xattr, "user.overlay.") ||
           str_equal(xattr, "security.selinux");
}

// Some writers give each attribute twice, in two encodings.
static bool read_xattrs(struct archive_entry *entry, buf_t *xattrs, err_t *err)
{
    autostrv strv_t seen = {0};
    const char *name;
    const void *value;
    size_t size;
    archive_entry_xattr_reset(entry);
    while (archive_entry_xattr_next(entry, &name, &value, &size) == ARCHIVE_OK) {
        if (is_foreign(name) || strv_has(&seen, name))
            continue;
        strv_add(&seen, name);
        erofs_encode_xattr(xattrs, name, value, size);
        if (buf_len(xattrs) > EROFS_XATTRS_MAX)
            return err_set(err, "its attributes are over the limit of %d bytes", EROFS_XATTRS_MAX);
    }
    return true;
}

static bool copy_content(layer_t *self, const inode_t *inode, err_t *err)
{
    erofs_t *erofs = &self->all->erofs;
    if (S_ISLNK(inode->mode))
        return erofs_write(erofs, inode, 0, archive_entry_symlink(self->entry), inode->size, err);
    while (S_ISREG(inode->mode)) {
        const void *bytes;
        size_t length;
        la_int64_t offset;
        int status = archive_read_data_block(tar_archive(self->tar), &bytes, &length, &offset);
        if (status == ARCHIVE_EOF)
            break;
        if (status != ARCHIVE_OK)
            return tar_fail(self->tar, err);
        if (length && !erofs_write(erofs, inode, (uint64_t)offset, bytes, length, err))
            return false;
    }
    return true;
}

static bool fill(layer_t *self, inode_t *inode, err_t *err)
{
    struct archive_entry *entry = self->entry;
    uint64_t uid = (uint64_t)archive_entry_uid(entry), gid = (uint64_t)archive_entry_gid(entry);
    if (uid >= UINT32_MAX || gid >= UINT32_MAX)
        return err_set(err, "its owner or group is out of range");
    uint32_t major = (uint32_t)archive_entry_rdevmajor(entry);
    uint32_t minor = (uint32_t)archive_entry_rdevminor(entry);
    inode->mode = archive_entry_mode(entry);
    inode->uid = (uint32_t)uid;
    inode->gid = (uint32_t)gid;
    inode->device = (minor & 0xFF) | (major & 0xFFF) << 8 | (minor & ~0xFFU) << 12;
    inode->mtime = archive_entry_mtime(entry);
    inode->mtime_ns = (uint32_t)archive_entry_mtime_nsec(entry);
    inode->size = S_ISREG(inode->mode) ? (uint64_t)archive_entry_size(entry) : 0;
    if (S_ISLNK(inode->mode)) {
        const char *target = archive_entry_symlink(entry);
        if (str_empty(target) || strlen(target) > TREE_PATH_MAX)
            return err_set(err, "its target is empty or longer than %d bytes", TREE_PATH_MAX);
        inode->mode = S_IFLNK | 0777;
        inode->size = strlen(target);
    }
    autobuf buf_t xattrs = {0};
    return read_xattrs(entry, &xattrs, err) &&
           erofs_begin(&self->all->erofs, inode, &xattrs, err) && copy_content(self, inode, err) &&
           erofs_end(&self->all->erofs, inode, err);
}

static bool add_hard_link(tree_t *tree, inode_t *folder, const char *name, const char *target,
                          err_t *err)
{
    const char *its_name;
    autofree char *its_path = split_path(target, &its_name);
    inode_t *its_folder;
    if (!tree_walk(tree, its_path, false, &its_folder, err))
        return false;
    const entry_t *found = its_folder ? tree_find(its_folder, its_name) : NULL;
    if (!found || S_ISDIR(found->inode->mode))
        return err_set(err, "it is a hard link to '%.200s', which is no file of the image", target);
    return tree_put(tree, folder, name, found->inode, err);
}

static bool is_known_kind(mode_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
           S_ISFIFO(mode) || S_ISSOCK(mode);
}

static bool add(layer_t *self, inode_t *folder, const char *name, err_t *err)
{
    tree_t *tree = &self->all->tree;
    const char *linked = archive_entry_hardlink(self->entry);
    mode_t mode = archive_entry_mode(self->entry);
    if (linked)
        return add_hard_link(tree, folder, name, linked, err);
    // Linux would take such an inode for a damaged filesystem.
    if (!is_known_kind(mode))
        return err_set(err, "it is a hard link without a target, or of no known kind");
    // To an overlay this device is a whiteout, so it could only ever show as a broken name.
    if (S_ISCHR(mode) && archive_entry_rdev(self->entry) == 0) {
        tree_remove_name(tree, folder, name);
        return true;
    }
    entry_t *present = tree_find(folder, name);
    if (present && S_ISDIR(mode) && S_ISDIR(present->inode->mode)) {
        present->layer = tree->layer;
        return fill(self, present->inode, err);
    }
    inode_t *inode = inode_new(mode);
    return tree_put(tree, folder, name, inode, err) && fill(self, inode, err);
}

static bool apply_entry(layer_t *self, const char *path, err_t *err)
{
    tree_t *tree = &self->all->tree;
    if (strlen(path) > TREE_PATH_MAX)
        return err_set(err, "its path is longer than the limit of %d bytes", TREE_PATH_MAX);
    const char *name;
    autofree char *parent = split_path(path, &name);
    if (!*name)
        return !S_ISDIR(archive_entry_mode(self->entry)) || fill(self, tree->root, err);
    // What lies below a whiteout is the bookkeeping of aufs.
    if (strstr(parent, "/" WHITEOUT))
        return true;
    bool whiteout = str_starts(name, WHITEOUT);
    inode_t *folder;
    if (!tree_walk(tree, parent, !whiteout, &folder, err))
        return false;
    if (!whiteout)
        return add(self, folder, name, err);
    if (folder)
        tree_white_out(tree, folder, str_equal(name, OPAQUE) ? NULL : name + strlen(WHITEOUT));
    return true;
}

// An entry counts before it is unpacked, and its holes count too.
static bool charge(layer_t *self, uint64_t header_bytes, err_t *err)
{
    flattening_t *all = self->all;
    uint64_t size = (uint64_t)archive_entry_size(self->entry);
    all->unpacked += header_bytes + (size < all->limit ? size : all->limit);
    return all->unpacked <= all->limit ||
           err_set(err,
                   "the image unpacks to more than %s, the limit for layers of its size; it looks "
                   "like a decompression bomb",
                   size_format((int64_t)all->limit).text);
}

static int64_t position(const layer_t *self)
{
    return archive_filter_bytes(tar_archive(self->tar), 0);
}

static bool apply_entries(layer_t *self, err_t *err)
{
    for (;;) {
        int64_t before = position(self);
        if (!tar_next(self->tar, &self->entry, err))
            return false;
        if (!self->entry)
            return true;
        const char *path = archive_entry_pathname(self->entry);
        if (!charge(self, (uint64_t)(position(self) - before), err) ||
            !apply_entry(self, path, err)) {
            autofree char *shown = text_clean(path, text_fit(path, 200), TEXT_ONE_LINE);
            return err_wrap(err, "at '%s'", shown);
        }
    }
}

bool layer_apply(flattening_t *flattening, int layer, err_t *err)
{
    autotar tar_t *tar = tar_open(layer, err);
    flattening->tree.layer++;
    return tar && apply_entries(&(layer_t){.all = flattening, .tar = tar}, err);
}
