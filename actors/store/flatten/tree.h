// The image's tree, as the layers so far have left it. It exists only in memory, so no name or
// symlink in a layer can lead anywhere else. A file's content is not here but in the image.
#pragma once

#include <stdint.h>

#include "base/err.h"

enum {
    TREE_NAMES_MAX = 4 * 1000 * 1000, // made by all the layers together
    TREE_DEPTH_MAX = 1024,
    TREE_NAME_MAX = 255,
    TREE_PATH_MAX = 4095,
};

typedef struct inode {
    uint32_t mode, uid, gid;
    uint32_t device; // as Linux encodes it
    int64_t mtime;
    uint32_t mtime_ns;
    uint32_t links; // the names that it has
    uint64_t size;

    // Of a folder.
    void *children; // a tsearch(3) tree of entry_t
    struct inode *parent;
    uint32_t depth;

    // Where erofs.c has put it.
    uint32_t block, xattr_bytes, tail_bytes;
    uint64_t spooled, nid;
} inode_t;

typedef struct {
    const char *name;
    inode_t *inode;
    int layer; // the last that made it or anything below it
} entry_t;

typedef struct {
    inode_t *root;
    int layer;
    size_t names_made;
    bool (*read_link)(void *context, const inode_t *link, char *target, err_t *err);
    void (*discard)(void *context, const inode_t *inode); // it has lost its last name
    void *context;
} tree_t;

// With no name yet.
inode_t *inode_new(uint32_t mode);

// Follows `path` to a folder, as if the root were "/". With `make`, what is missing or is no folder
// becomes one, and all on the way count as this layer's; without, `*folder` is then NULL.
bool tree_walk(tree_t *tree, const char *path, bool make, inode_t **folder, err_t *err);
entry_t *tree_find(const inode_t *folder, const char *name);
// Gives the inode a name, in place of whatever had it. An inode that stays nameless is freed.
bool tree_put(tree_t *tree, inode_t *folder, const char *name, inode_t *inode, err_t *err);
void tree_remove_name(tree_t *tree, inode_t *folder, const char *name);
// Removes what earlier layers put at `name`, or anywhere in the folder if that is NULL. What this
// layer has put there stays, whichever came first in it.
void tree_white_out(tree_t *tree, inode_t *folder, const char *name);
// A folder's entries in the order of their names, and then NULL. The caller frees the array.
entry_t **tree_list(const inode_t *folder);
