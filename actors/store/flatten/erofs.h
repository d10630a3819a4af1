// Writes an uncompressed erofs image, which any Linux from 5.4 mounts.
//
// mkfs.erofs before 1.7 reads only a real folder, where owners, devices and attributes take root
// to make. Here each byte is written once, as it leaves the layer, and nothing takes privileges.
#pragma once

#include "actors/store/flatten/tree.h"
#include "base/buf.h"

enum {
    EROFS_BLOCK = 4096,
    EROFS_UUID_BYTES = 16,
    EROFS_XATTRS_MAX = 128 * 1024, // bytes for one file
};

// Both files start empty, and the rest zeroed.
typedef struct {
    int image, spool;
    uint64_t blocks, spooled;
    char tail[EROFS_BLOCK]; // of the file being written
} erofs_t;

// Appends an attribute in erofs's form, unless it is of a kind that erofs cannot hold.
void erofs_encode_xattr(buf_t *xattrs, const char *name, const void *value, size_t size);

// An inode's content, of `inode->size` bytes, comes between these two. What is not written is
// zeroes. A folder or a device has only attributes.
bool erofs_begin(erofs_t *erofs, inode_t *inode, const buf_t *xattrs, err_t *err);
bool erofs_write(erofs_t *erofs, const inode_t *inode, uint64_t offset, const char *bytes,
                 size_t length, err_t *err);
bool erofs_end(erofs_t *erofs, const inode_t *inode, err_t *err);

// For tree_t, with an erofs_t as the context.
bool erofs_read_link(void *erofs, const inode_t *link, char *target, err_t *err);
void erofs_discard(void *erofs, const inode_t *inode);

bool erofs_finish(erofs_t *erofs, inode_t *root, const uint8_t uuid[EROFS_UUID_BYTES], err_t *err);
