// shed-flatten IMAGE SEED LAYER...: applies the layers in order, and writes the result to IMAGE, a
// new file, as erofs. SEED makes its UUID; the same arguments give the same bytes.
//
// It opens its files and then gives up all else, before it reads the first byte of a layer.
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/store/flatten/layer.h"
#include "actors/vmm/helpers/confine/confine.h"
#include "base/strv.h"

// Real layers grow to about three times their size.
#define ALWAYS_ALLOWED (2 * GIB)
#define GROWTH_MAX 200
#define UNPACKED_MAX (256 * GIB)

static bool open_output(const char *path, erofs_t *erofs, err_t *err)
{
    autofree char *spool = xasprintf("%s.spool", path);
    const int flags = O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC;
    return ((erofs->image = open(path, flags, 0600)) >= 0 &&
            (erofs->spool = open(spool, flags, 0600)) >= 0 && unlink(spool) == 0) ||
           err_errno(err, "cannot write %s", path);
}

static bool flatten(flattening_t *self, const char *image, const char *seed, char **paths,
                    size_t count, err_t *err)
{
    autofree int *layers = xcalloc(count + 1, sizeof *layers);
    self->limit = ALWAYS_ALLOWED;
    for (size_t i = 0; i < count; i++) {
        struct stat status;
        if ((layers[i] = open(paths[i], O_RDONLY | O_CLOEXEC)) < 0 || fstat(layers[i], &status))
            return err_errno(err, "cannot read %s", paths[i]);
        self->limit += GROWTH_MAX * (uint64_t)status.st_size;
    }
    self->limit = self->limit < UNPACKED_MAX ? self->limit : UNPACKED_MAX;
    if (!open_output(image, &self->erofs, err) ||
        !confine(STRINGS("pread64", "pwrite64", "fallocate", "ftruncate"), err))
        return false;
    for (size_t i = 0; i < count; i++)
        if (!layer_apply(self, layers[i], err))
            return err_wrap(err, "layer %zu", i + 1);
    uint8_t uuid[EROFS_UUID_BYTES] = {0};
    memcpy(uuid, seed, strnlen(seed, sizeof uuid));
    return erofs_finish(&self->erofs, self->tree.root, uuid, err);
}

int main(int argc, char **argv)
{
    if (argc < 3) {
        fputs("usage: shed-flatten IMAGE SEED LAYER...\n", stderr);
        return 2;
    }
    // The tree goes with the process: freeing it file by file would only take time.
    static flattening_t self = {
        .tree = {.read_link = erofs_read_link, .discard = erofs_discard, .context = &self.erofs}};
    self.tree.root = inode_new(S_IFDIR | 0755);
    err_t err;
    if (flatten(&self, argv[1], argv[2], argv + 3, (size_t)argc - 3, &err))
        return 0;
    fprintf(stderr, "%s\n", err.text);
    return 1;
}
