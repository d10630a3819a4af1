#include "actors/store/flatten/tree.h"

#include <search.h>
#include <string.h>
#include <sys/stat.h>

enum {
    LINKS_FOLLOWED_MAX = 40 // as in Linux
};

typedef struct {
    entry_t **items;
    size_t count;
} list_t;

inode_t *inode_new(uint32_t mode)
{
    inode_t *inode = xcalloc(1, sizeof *inode);
    inode->mode = mode;
    return inode;
}

static int compare(const void *left, const void *right)
{
    return strcmp(((const entry_t *)left)->name, ((const entry_t *)right)->name);
}

entry_t *tree_find(const inode_t *folder, const char *name)
{
    entry_t **found = tfind(&(entry_t){.name = name}, &folder->children, compare);
    return found ? *found : NULL;
}

static void collect(const void *node, VISIT visit, void *context)
{
    list_t *list = context;
    if (visit != postorder && visit != leaf)
        return;
    if (list->items)
        list->items[list->count] = *(entry_t *const *)node;
    list->count++;
}

entry_t **tree_list(const inode_t *folder)
{
    list_t list = {0};
    twalk_r(folder->children, collect, &list);
    list = (list_t){.items = xcalloc(list.count + 1, sizeof(entry_t *))};
    twalk_r(folder->children, collect, &list);
    return list.items;
}

static void release(tree_t *tree, inode_t *inode)
{
    if (--inode->links > 0)
        return;
    while (inode->children)
        tree_remove_name(tree, inode, (*(entry_t **)inode->children)->name);
    tree->discard(tree->context, inode);
    free(inode);
}

void tree_remove_name(tree_t *tree, inode_t *folder, const char *name)
{
    entry_t *entry = tree_find(folder, name);
    if (!entry)
        return;
    tdelete(entry, &folder->children, compare);
    release(tree, entry->inode);
    free(entry);
}

static bool check_limits(tree_t *tree, const inode_t *folder, const char *name, err_t *err)
{
    if (strlen(name) > TREE_NAME_MAX)
        return err_set(err, "a name is longer than the limit of %d bytes", TREE_NAME_MAX);
    if (folder->depth == TREE_DEPTH_MAX)
        return err_set(err, "it lies deeper than the limit of %d folders", TREE_DEPTH_MAX);
    return ++tree->names_made <= TREE_NAMES_MAX ||
           err_set(err, "the image has more than the limit of %d files", TREE_NAMES_MAX);
}

bool tree_put(tree_t *tree, inode_t *folder, const char *name, inode_t *inode, err_t *err)
{
    inode->links++;
    if (!check_limits(tree, folder, name, err)) {
        release(tree, inode);
        return false;
    }
    inode->parent = folder;
    inode->depth = folder->depth + 1;
    size_t size = strlen(name) + 1;
    entry_t *entry = xcalloc(1, sizeof *entry + size);
    *entry = (entry_t){memcpy(entry + 1, name, size), inode, tree->layer};
    tree_remove_name(tree, folder, name);
    if (!tsearch(entry, &folder->children, compare))
        abort();
    return true;
}

void tree_white_out(tree_t *tree, inode_t *folder, const char *name)
{
    if (!name) {
        autofree entry_t **entries = tree_list(folder);
        for (entry_t **each = entries; *each; each++)
            tree_white_out(tree, folder, (*each)->name);
        return;
    }
    const entry_t *entry = tree_find(folder, name);
    if (entry && entry->layer < tree->layer)
        tree_remove_name(tree, folder, name);
    else if (entry && S_ISDIR(entry->inode->mode))
        tree_white_out(tree, entry->inode, NULL);
}

static bool walk(tree_t *tree, const char *path, bool make, inode_t **at, int *followed,
                 err_t *err);

static bool step(tree_t *tree, const char *name, bool make, inode_t **at, int *followed, err_t *err)
{
    if (str_equal(name, "..") && *at != tree->root)
        *at = (*at)->parent;
    if (!*name || str_equal(name, ".") || str_equal(name, ".."))
        return true;
    entry_t *entry = tree_find(*at, name);
    if (entry && S_ISLNK(entry->inode->mode)) {
        char target[TREE_PATH_MAX + 1];
        if (++*followed > LINKS_FOLLOWED_MAX)
            return err_set(err, "its path has a loop of symbolic links");
        return tree->read_link(tree->context, entry->inode, target, err) &&
               walk(tree, target, make, at, followed, err);
    }
    if (entry && S_ISDIR(entry->inode->mode)) {
        entry->layer = make ? tree->layer : entry->layer;
        *at = entry->inode;
        return true;
    }
    inode_t *folder = *at;
    *at = make ? inode_new(S_IFDIR | 0755) : NULL;
    return !make || tree_put(tree, folder, name, *at, err);
}

static bool walk(tree_t *tree, const char *path, bool make, inode_t **at, int *followed, err_t *err)
{
    if (*path == '/')
        *at = tree->root;
    autofree char *names = xstrdup(path);
    for (char *rest = names; rest && *at;)
        if (!step(tree, strsep(&rest, "/"), make, at, followed, err))
            return false;
    return true;
}

bool tree_walk(tree_t *tree, const char *path, bool make, inode_t **folder, err_t *err)
{
    int followed = 0;
    *folder = tree->root;
    return walk(tree, path, make, folder, &followed, err);
}
