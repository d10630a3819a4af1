// The image is the superblock's block; then the whole blocks of each file, in the order they came;
// then those of the folders; then the inodes. An inode is followed by its attributes and, if that
// fits the block, by the last partial block of its content. Until the inodes are written, those two
// wait in the spool. The format is that of Linux's fs/erofs/erofs_fs.h, which is little-endian, as
// our hosts are.
#include "actors/store/flatten/erofs.h"
#include "base/os.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC 0xE0F5E1E2

enum {
    SUPER_OFFSET = 1024,
    BLOCK_BITS = 12,
    SLOT = 32, // an inode's number is its offset among the inodes, in these
    FORMAT_PLAIN = 1,
    FORMAT_INLINE = 1 | 2 << 1,
    XATTR_HEADER = 12,
};

typedef struct {
    uint32_t magic, checksum, compatible;
    uint8_t block_bits, extra_slots;
    uint16_t root_nid;
    uint64_t inodes, build_time;
    uint32_t build_time_ns, blocks, inode_block, xattr_block;
    uint8_t uuid[EROFS_UUID_BYTES], unused[64];
} disk_super_t;

typedef struct {
    uint16_t format, xattr_count, mode, reserved;
    uint64_t size;
    uint32_t block_or_device, number, uid, gid;
    int64_t mtime;
    uint32_t mtime_ns, links;
    uint8_t unused[16];
} disk_inode_t;

typedef struct __attribute__((packed)) {
    uint64_t nid;
    uint16_t name_offset;
    uint8_t type, reserved;
} disk_entry_t;

_Static_assert(sizeof(disk_super_t) == 128 && sizeof(disk_inode_t) == 64 &&
                   sizeof(disk_entry_t) == 12,
               "erofs's sizes");

// Every inode once, in the order of their numbers.
typedef struct {
    inode_t **items;
    size_t count;
    uint64_t bytes;
} table_t;

static bool put(int fd, const void *bytes, size_t length, uint64_t offset, err_t *err)
{
    for (size_t done = 0; done < length;) {
        ssize_t count =
            pwrite(fd, (const char *)bytes + done, length - done, (off_t)(offset + done));
        if (count < 0 && errno != EINTR)
            return err_errno(err, "cannot write the root filesystem");
        done += count > 0 ? (size_t)count : 0;
    }
    return true;
}

static bool get(int fd, void *bytes, size_t length, uint64_t offset, err_t *err)
{
    return length == 0 || pread(fd, bytes, length, (off_t)offset) == (ssize_t)length ||
           err_errno(err, "cannot read back what was unpacked");
}

static uint64_t round_up(uint64_t value, uint64_t unit)
{
    return (value + unit - 1) / unit * unit;
}

void erofs_encode_xattr(buf_t *xattrs, const char *name, const void *value, size_t size)
{
    static const char *const prefixes[] = {[1] = "user.",
                                           [2] = "system.posix_acl_access",
                                           [3] = "system.posix_acl_default",
                                           [4] = "trusted.",
                                           [6] = "security."};
    for (size_t i = 0; i < ARRAY_LEN(prefixes); i++) {
        if (!prefixes[i] || !str_starts(name, prefixes[i]) || strlen(name) > UINT8_MAX ||
            size > UINT16_MAX)
            continue;
        const char *rest = name + strlen(prefixes[i]);
        if (buf_len(xattrs) == 0)
            buf_append(xattrs, (char[XATTR_HEADER]){0}, XATTR_HEADER);
        const uint8_t head[] = {(uint8_t)strlen(rest), (uint8_t)i, size & 0xFF,
                                (uint8_t)(size >> 8)};
        buf_append(xattrs, head, sizeof head);
        buf_puts(xattrs, rest);
        buf_append(xattrs, size ? value : "", size);
        buf_append(xattrs, "\0\0\0", -buf_len(xattrs) % 4);
    }
}

static uint64_t bytes_in_blocks(const inode_t *inode)
{
    return inode->size - inode->tail_bytes;
}

static uint64_t start_of(const inode_t *inode)
{
    return (uint64_t)inode->block * EROFS_BLOCK;
}

// Decides whether the tail goes with the inode, and sets blocks aside for the rest.
static void allot(erofs_t *self, inode_t *inode)
{
    uint32_t tail = inode->size % EROFS_BLOCK;
    inode->tail_bytes = sizeof(disk_inode_t) + inode->xattr_bytes + tail <= EROFS_BLOCK ? tail : 0;
    uint64_t count = round_up(bytes_in_blocks(inode), EROFS_BLOCK) / EROFS_BLOCK;
    inode->block = count ? (uint32_t)(1 + self->blocks) : 0;
    self->blocks += count;
}

static bool spool(erofs_t *self, const char *bytes, size_t length, err_t *err)
{
    self->spooled += length;
    return put(self->spool, bytes, length, self->spooled - length, err);
}

bool erofs_begin(erofs_t *self, inode_t *inode, const buf_t *xattrs, err_t *err)
{
    inode->spooled = self->spooled;
    inode->xattr_bytes = (uint32_t)buf_len(xattrs);
    allot(self, inode);
    memset(self->tail, 0, inode->tail_bytes);
    return spool(self, buf_data(xattrs), buf_len(xattrs), err);
}

bool erofs_write(erofs_t *self, const inode_t *inode, uint64_t offset, const char *bytes,
                 size_t length, err_t *err)
{
    if (offset > inode->size || length > inode->size - offset)
        return err_set(err, "it holds more than its size says");
    uint64_t border = bytes_in_blocks(inode);
    size_t head = offset >= border ? 0 : border - offset < length ? border - offset : length;
    if (head < length)
        memcpy(self->tail + (offset + head - border), bytes + head, length - head);
    bool hole = head == 0 || (!*bytes && memcmp(bytes, bytes + 1, head - 1) == 0);
    return hole || put(self->image, bytes, head, start_of(inode) + offset, err);
}

bool erofs_end(erofs_t *self, const inode_t *inode, err_t *err)
{
    return spool(self, self->tail, inode->tail_bytes, err);
}

bool erofs_read_link(void *erofs, const inode_t *link, char *target, err_t *err)
{
    const erofs_t *self = erofs;
    target[link->size] = '\0';
    if (link->tail_bytes)
        return get(self->spool, target, link->size, link->spooled + link->xattr_bytes, err);
    return get(self->image, target, link->size, start_of(link), err);
}

// On a filesystem without holes the bytes merely stay, with nothing leading to them.
void erofs_discard(void *erofs, const inode_t *inode)
{
    if (inode->block)
        os_punch_hole(((erofs_t *)erofs)->image, (off_t)start_of(inode),
                      (off_t)round_up(bytes_in_blocks(inode), EROFS_BLOCK));
}

static int compare_entries(const void *left, const void *right)
{
    return strcmp(((const entry_t *)left)->name, ((const entry_t *)right)->name);
}

static uint8_t entry_type(uint32_t mode)
{
    static const uint8_t types[] = {[DT_REG] = 1,  [DT_DIR] = 2,  [DT_CHR] = 3, [DT_BLK] = 4,
                                    [DT_FIFO] = 5, [DT_SOCK] = 6, [DT_LNK] = 7, [15] = 0};
    return types[IFTODT(mode)];
}

// Each block has its entries and then their names. The kernel searches them by halves.
static void render_block(const entry_t *entries, size_t count, buf_t *out)
{
    size_t name_offset = count * sizeof(disk_entry_t);
    while (buf_len(out) % EROFS_BLOCK)
        buf_append(out, "", 1);
    for (size_t i = 0; i < count; i++) {
        const inode_t *inode = entries[i].inode;
        const disk_entry_t entry = {inode->nid, (uint16_t)name_offset, entry_type(inode->mode), 0};
        buf_append(out, &entry, sizeof entry);
        name_offset += strlen(entries[i].name);
    }
    for (size_t i = 0; i < count; i++)
        buf_puts(out, entries[i].name);
}

// Returns the folder's count of links.
static uint32_t render_folder(inode_t *folder, buf_t *out)
{
    autofree entry_t **children = tree_list(folder);
    size_t count = 0;
    while (children[count])
        count++;
    autofree entry_t *entries = xcalloc(count + 2, sizeof *entries);
    for (size_t i = 0; i < count; i++)
        entries[i] = *children[i];
    entries[count++] = (entry_t){.name = ".", .inode = folder};
    entries[count++] = (entry_t){.name = "..", .inode = folder->parent ? folder->parent : folder};
    qsort(entries, count, sizeof *entries, compare_entries);
    uint32_t links = 0;
    size_t first = 0;
    for (size_t i = 0, used = 0; i < count; i++) {
        size_t need = sizeof(disk_entry_t) + strlen(entries[i].name);
        if (used + need > EROFS_BLOCK) {
            render_block(entries + first, i - first, out);
            first = i;
            used = 0;
        }
        used += need;
        links += S_ISDIR(entries[i].inode->mode);
    }
    render_block(entries + first, count - first, out);
    return links;
}

static void number(erofs_t *self, table_t *table, inode_t *inode)
{
    if (S_ISDIR(inode->mode)) {
        autobuf buf_t content = {0};
        inode->links = render_folder(inode, &content);
        inode->size = buf_len(&content);
        allot(self, inode);
    }
    uint64_t bytes = sizeof(disk_inode_t) + inode->xattr_bytes + inode->tail_bytes;
    if (table->bytes % EROFS_BLOCK + bytes > EROFS_BLOCK)
        table->bytes = round_up(table->bytes, EROFS_BLOCK);
    inode->nid = table->bytes / SLOT;
    table->bytes += round_up(bytes, SLOT);
    if ((table->count & (table->count - 1)) == 0)
        table->items = xrealloc(table->items, 2 * table->count + 1, sizeof(inode_t *));
    table->items[table->count++] = inode;
}

static bool write_inode(erofs_t *self, inode_t *inode, uint64_t table_start, err_t *err)
{
    bool folder = S_ISDIR(inode->mode), device = S_ISCHR(inode->mode) || S_ISBLK(inode->mode);
    const disk_inode_t head = {
        .format = inode->tail_bytes ? FORMAT_INLINE : FORMAT_PLAIN,
        .xattr_count = inode->xattr_bytes ? (inode->xattr_bytes - XATTR_HEADER) / 4 + 1 : 0,
        .mode = (uint16_t)inode->mode,
        .size = inode->size,
        .block_or_device = device ? inode->device : inode->block,
        .number = (uint32_t)inode->nid,
        .uid = inode->uid,
        .gid = inode->gid,
        .mtime = inode->mtime,
        .mtime_ns = inode->mtime_ns,
        .links = inode->links,
    };
    autobuf buf_t record = {0}, content = {0};
    buf_append(&record, &head, sizeof head);
    size_t spooled = inode->xattr_bytes + (folder ? 0 : inode->tail_bytes);
    if (!get(self->spool, buf_reserve(&record, spooled), spooled, inode->spooled, err))
        return false;
    buf_commit(&record, spooled);
    if (folder) {
        render_folder(inode, &content);
        buf_append(&record, buf_data(&content) + bytes_in_blocks(inode), inode->tail_bytes);
        if (!put(self->image, buf_data(&content), bytes_in_blocks(inode), start_of(inode), err))
            return false;
    }
    return put(self->image, buf_data(&record), buf_len(&record), table_start + inode->nid * SLOT,
               err);
}

bool erofs_finish(erofs_t *self, inode_t *root, const uint8_t uuid[EROFS_UUID_BYTES], err_t *err)
{
    // No inode has the number 0, which readdir(3) takes for a deleted file.
    table_t table = {.bytes = SLOT};
    number(self, &table, root); // first, since the superblock has only 16 bits for its number
    for (size_t i = 0; i < table.count; i++) {
        autofree entry_t **children = tree_list(table.items[i]);
        for (entry_t **child = children; *child; child++)
            if (!(*child)->inode->nid)
                number(self, &table, (*child)->inode);
    }
    autofree inode_t **inodes = table.items;
    uint64_t table_start = (1 + self->blocks) * EROFS_BLOCK;
    uint64_t end = table_start + round_up(table.bytes, EROFS_BLOCK);
    for (size_t i = 0; i < table.count; i++)
        if (!write_inode(self, inodes[i], table_start, err))
            return false;
    disk_super_t super = {.magic = MAGIC,
                          .block_bits = BLOCK_BITS,
                          .root_nid = (uint16_t)root->nid,
                          .inodes = table.count,
                          .blocks = (uint32_t)(end / EROFS_BLOCK),
                          .inode_block = (uint32_t)(table_start / EROFS_BLOCK)};
    memcpy(super.uuid, uuid, sizeof super.uuid);
    return put(self->image, &super, sizeof super, SUPER_OFFSET, err) &&
           (ftruncate(self->image, (off_t)end) == 0 ||
            err_errno(err, "cannot write the root filesystem"));
}
