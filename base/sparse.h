// Copies a disk image at the cost of its data, not of its size.
#pragma once

#include "base/err.h"

typedef struct {
    bool (*cancelled)(void *context); // optional; asked after each megabyte
    void *context;
    bool write_behind; // starts writing out as it goes, for a copy that is flushed next
} sparse_options_t;

// Makes the new file `to`, as a reflink where the filesystem can, and otherwise with holes for all
// zeros. It is not flushed. A failure leaves no file.
bool sparse_copy(int from, const char *to, const sparse_options_t *options, err_t *err);
