// Flattening an image: layers of any names, links and whiteouts, and the erofs image they become.
#include <archive.h>
#include <archive_entry.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "actors/store/flatten/layer.h"
#include "tests/fuzz/fuzz.h"

enum {
    TAR_BLOCK = 512,
    TAR_SUM = 148,
    TAR_SUM_LENGTH = 8,
    // Offsets in erofs's superblock, inodes and folder entries.
    SUPER_ROOT = 1024 + 14,
    SUPER_INODE_BLOCK = 1024 + 40,
    INODE_XATTRS = 2,
    INODE_MODE = 4,
    INODE_SIZE = 8,
    INODE_BLOCK = 16,
    INODE_LINKS = 44,
    INODE_BYTES = 64,
    ENTRY_NAME = 8,
    ENTRY_BYTES = 12,
};

static uint64_t number_at(input_t bytes, uint64_t offset, size_t width)
{
    CHECK(offset + width <= bytes.length);
    input_take(&bytes, offset);
    return input_number(&bytes, width);
}

// The image is read as Linux reads it, by code that shares nothing with its writer.
static uint64_t inode_at(input_t image, uint64_t nid)
{
    return number_at(image, SUPER_INODE_BLOCK, 4) * EROFS_BLOCK + nid * 32;
}

static void read_content(input_t image, uint64_t inode, buf_t *content)
{
    uint64_t size = number_at(image, inode + INODE_SIZE, 8);
    uint64_t xattrs = number_at(image, inode + INODE_XATTRS, 2);
    uint64_t tail = number_at(image, inode, 2) >> 1 ? size % EROFS_BLOCK : 0;
    uint64_t start = size > tail ? number_at(image, inode + INODE_BLOCK, 4) * EROFS_BLOCK : 0;
    uint64_t tail_start = inode + INODE_BYTES + (xattrs ? 8 + 4 * xattrs : 0);
    CHECK(start + size - tail <= image.length && tail_start + tail <= image.length);
    CHECK(tail_start % EROFS_BLOCK + tail <= EROFS_BLOCK);
    buf_append(content, image.bytes + start, size - tail);
    buf_append(content, image.bytes + tail_start, tail);
}

typedef struct {
    input_t image;
    bool scripted; // so each file is filled with the low byte of its time
    int64_t names; // less the links that the files claim
} walk_t;

static void check_inode(walk_t *walk, inode_t *inode, uint64_t nid, uint64_t parent);

static void check_folder(walk_t *walk, inode_t *folder, input_t content, uint64_t parent)
{
    autofree entry_t **children = tree_list(folder);
    autofree char *previous = xstrdup("");
    entry_t **child = children;
    while (content.length > 0) {
        input_t block = input_take(&content, EROFS_BLOCK);
        uint64_t names = number_at(block, ENTRY_NAME, 2);
        for (uint64_t at = 0; at < names; at += ENTRY_BYTES) {
            uint64_t nid = number_at(block, at, 8), start = number_at(block, at + ENTRY_NAME, 2);
            uint64_t end = at + ENTRY_BYTES < names
                               ? number_at(block, at + ENTRY_BYTES + ENTRY_NAME, 2)
                               : block.length;
            CHECK(start < end && end <= block.length);
            autofree char *name = xstrndup(block.bytes + start, end - start);
            CHECK(strcmp(previous, name) < 0 && !strchr(name, '/'));
            CHECK(strlen(name) <= TREE_NAME_MAX);
            str_set(&previous, name);
            if (str_equal(name, ".") || str_equal(name, "..")) {
                CHECK(nid == (name[1] ? parent : folder->nid));
                continue;
            }
            CHECK(*child && str_equal((*child)->name, name));
            check_inode(walk, (*child++)->inode, nid, folder->nid);
        }
    }
    CHECK(!*child);
}

static void check_inode(walk_t *walk, inode_t *inode, uint64_t nid, uint64_t parent)
{
    uint64_t place = inode_at(walk->image, nid);
    CHECK(nid == inode->nid && number_at(walk->image, place + INODE_MODE, 2) == inode->mode);
    // Linux takes any other kind for a damaged filesystem.
    CHECK(S_ISREG(inode->mode) || S_ISDIR(inode->mode) || S_ISLNK(inode->mode) ||
          S_ISCHR(inode->mode) || S_ISBLK(inode->mode) || S_ISFIFO(inode->mode) ||
          S_ISSOCK(inode->mode));
    CHECK(inode->mtime_ns < 1000000000);
    autobuf buf_t content = {0};
    read_content(walk->image, place, &content);
    if (S_ISDIR(inode->mode)) {
        check_folder(walk, inode, input_of(&content), parent);
        return;
    }
    if (S_ISLNK(inode->mode))
        CHECK(buf_len(&content) > 0 && strlen(buf_data(&content)) == buf_len(&content));
    else if (walk->scripted)
        CHECK(strspn(buf_data(&content), (char[]){(char)inode->mtime, 0}) == buf_len(&content));
    // The parent of a file is free to mark it as seen.
    walk->names +=
        1 - (inode->parent ? (int64_t)number_at(walk->image, place + INODE_LINKS, 4) : 0);
    inode->parent = NULL;
}

static void check_image(flattening_t *self, bool scripted)
{
    CHECK(erofs_finish(&self->erofs, self->tree.root, (uint8_t[EROFS_UUID_BYTES]){0}, &(err_t){0}));
    size_t size = (size_t)lseek(self->erofs.image, 0, SEEK_END);
    char *bytes = mmap(NULL, size, PROT_READ, MAP_SHARED, self->erofs.image, 0);
    CHECK(bytes != MAP_FAILED);
    walk_t walk = {.image = {bytes, size}, .scripted = scripted};
    uint64_t root = number_at(walk.image, SUPER_ROOT, 2);
    check_inode(&walk, self->tree.root, root, root);
    CHECK(walk.names == 0);
    munmap(bytes, size);
}

static void begin(flattening_t *self)
{
    *self = (flattening_t){
        .tree = {inode_new(S_IFDIR | 0755), .read_link = erofs_read_link, .discard = erofs_discard,
                 .context = &self->erofs},
        .erofs = {.image = memfd_create("image", 0), .spool = memfd_create("spool", 0)},
        .limit = 256 * KIB};
}

// The program leaves its tree to the end of the process.
static void empty_folder(tree_t *tree, inode_t *folder)
{
    autofree entry_t **children = tree_list(folder);
    for (entry_t **child = children; *child; child++) {
        if (S_ISDIR((*child)->inode->mode)) {
            empty_folder(tree, (*child)->inode);
            (*child)->inode->links = 1;
        }
        tree_remove_name(tree, folder, (*child)->name);
    }
}

static void end(flattening_t *self)
{
    empty_folder(&self->tree, self->tree.root);
    free(self->tree.root);
    close(self->erofs.image);
    close(self->erofs.spool);
}

static bool apply(flattening_t *self, const buf_t *tar)
{
    autoclose int fd = memfd_create("layer", 0);
    CHECK(pwrite(fd, buf_data(tar), buf_len(tar), 0) == (ssize_t)buf_len(tar));
    err_t err;
    bool applied = layer_apply(self, fd, &err);
    if (!applied)
        check_error(&err);
    return applied;
}

static la_ssize_t on_tar(struct archive *writer UNUSED, void *tar, const void *bytes, size_t length)
{
    buf_append(tar, bytes, length);
    return (la_ssize_t)length;
}

// A line is a letter for the kind, a path, and a link's target or a file's size.
static void write_entry(struct archive *writer, char *line, int serial)
{
    static const char letters[] = "dlcpfh";
    static const mode_t kinds[] = {AE_IFDIR, AE_IFLNK, AE_IFCHR, AE_IFIFO, AE_IFREG, AE_IFREG};
    const char *letter = *line ? strchr(letters, *line) : NULL;
    if (!letter)
        return;
    char *rest = line + 1, content[3 * EROFS_BLOCK];
    struct archive_entry *entry = archive_entry_new();
    archive_entry_set_pathname(entry, strsep(&rest, " "));
    size_t number = rest ? strtoul(rest, NULL, 10) % sizeof content : 0;
    archive_entry_set_mode(entry, kinds[letter - letters] | 0644);
    archive_entry_set_mtime(entry, serial, 0);
    archive_entry_set_size(entry, *line == 'f' ? (la_int64_t)number : 0);
    archive_entry_set_rdev(entry, *line == 'c' ? number : 0);
    archive_entry_set_symlink(entry, *line == 'l' ? rest : NULL);
    archive_entry_set_hardlink(entry, *line == 'h' ? rest : NULL);
    memset(content, serial, number);
    if (*line == 'd' && number > 0)
        archive_entry_xattr_add_entry(entry, "user.a", content, number);
    if (archive_write_header(writer, entry) >= ARCHIVE_WARN && *line == 'f')
        archive_write_data(writer, content, number);
    archive_entry_free(entry);
}

static void write_tar(char *lines, int filter, buf_t *tar)
{
    struct archive *writer = archive_write_new();
    archive_write_set_format_pax_restricted(writer);
    archive_write_add_filter(writer, filter);
    archive_write_set_filter_option(writer, "gzip", "timestamp", NULL);
    archive_write_set_bytes_per_block(writer, 0);
    CHECK(archive_write_open(writer, tar, NULL, on_tar, NULL) == ARCHIVE_OK);
    for (int serial = 0; lines; serial++)
        write_entry(writer, strsep(&lines, "\n"), 1 + serial % UINT8_MAX);
    archive_write_free(writer);
}

// The input is lines for write_entry(), with ';' between layers.
static void check_script(input_t input)
{
    autofree char *script = input_text(input);
    flattening_t self;
    begin(&self);
    bool applied = true;
    for (char *rest = script; applied && rest;) {
        autobuf buf_t tar = {0};
        write_tar(strsep(&rest, ";"), ARCHIVE_FILTER_NONE, &tar);
        applied = apply(&self, &tar);
    }
    if (applied)
        check_image(&self, true);
    end(&self);
}

// Without this, no change to a header would get past its checksum.
static void mend_checksum(char *header)
{
    unsigned sum = 0;
    memset(header + TAR_SUM, ' ', TAR_SUM_LENGTH);
    for (size_t i = 0; i < TAR_BLOCK; i++)
        sum += (uint8_t)header[i];
    snprintf(header + TAR_SUM, TAR_SUM_LENGTH, "%06o", sum);
}

static void check_tar(input_t input)
{
    autobuf buf_t tar = {0};
    buf_append(&tar, input.bytes, input.length);
    for (size_t at = 0; at + TAR_BLOCK <= buf_len(&tar); at += TAR_BLOCK)
        if (tar.memory[at + TAR_SUM] == '0')
            mend_checksum(tar.memory + at);
    flattening_t self;
    begin(&self);
    if (apply(&self, &tar))
        check_image(&self, false);
    end(&self);
}

static void seed_tar(const char *script, int filter)
{
    autofree char *lines = xstrdup(script);
    autobuf buf_t tar = {0};
    write_tar(lines, filter, &tar);
    size_t end_marks = filter == ARCHIVE_FILTER_NONE ? 2 * (size_t)TAR_BLOCK : 0;
    fuzz_seed(buf_data(&tar), buf_len(&tar) - end_marks);
}

static void seed_tars(void)
{
    seed_tar("fa 9\nhb a", ARCHIVE_FILTER_NONE);
    seed_tar("da 3", ARCHIVE_FILTER_NONE);
    seed_tar("la /b\ncc 1", ARCHIVE_FILTER_NONE);
    seed_tar("fa 5000", ARCHIVE_FILTER_GZIP);
    seed_tar("fa 5000", ARCHIVE_FILTER_ZSTD);
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_script,
     .seeds =
         SEEDS(BYTES("da 9\nfa/b 5000\nlc ../a\nfc/../../d 1\nhe /c/b;f.wh.d\nfa/.wh..wh..opq"),
               BYTES("la b/a\nlb /a\npc;d./ 4020\ncc 0\nfa/x 4096"))},
    {.check = check_tar, .make_seeds = seed_tars},
    {0},
};

const char *const fuzz_words[] = {"../",
                                  "/.wh.",
                                  ".wh..wh..opq",
                                  "\nla ",
                                  "\nha ",
                                  "\nda",
                                  "\nfa/",
                                  " 4032",
                                  "20 mtime=-1.5000000\n",
                                  "22 GNU.sparse.size=99\n",
                                  "22 GNU.sparse.map=9,1\n",
                                  NULL};
