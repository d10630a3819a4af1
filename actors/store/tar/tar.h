// Reads an untrusted tar, plain or in gzip or zstd, in bounded memory.
#pragma once

#include <archive.h>
#include <archive_entry.h>

#include "base/err.h"

typedef struct tar tar_t;

#define autotar __attribute__((cleanup(tar_close)))

// `fd` may be a pipe, and stays the caller's.
tar_t *tar_open(int fd, err_t *err);
void tar_close(tar_t **tar);

// Moves on to the next entry, which has a path. At the end `*entry` is NULL.
bool tar_next(tar_t *tar, struct archive_entry **entry, err_t *err);
// For reading an entry's content. If that fails, tar_fail() tells why, and returns false.
struct archive *tar_archive(const tar_t *tar);
bool tar_fail(const tar_t *tar, err_t *err);
