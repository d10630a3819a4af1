// Applies a layer, a tar that may be compressed with gzip or zstd, as the OCI image spec says.
#pragma once

#include "actors/store/flatten/erofs.h"

typedef struct {
    tree_t tree;
    erofs_t erofs;
    uint64_t limit, unpacked; // bytes, of all the layers together
} flattening_t;

bool layer_apply(flattening_t *flattening, int layer, err_t *err);
