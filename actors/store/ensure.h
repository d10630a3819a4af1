// The job behind `image_ensure`: finds an image, and builds, imports or repairs it if need be.
#pragma once

#include "actors/store/layout.h"

typedef struct {
    char *ref;
    const char *images_dir;
    const char *recipe; // NULL for shed's own

    bool succeeded;
    sha256_t manifest;
    boot_blobs_t blobs;
    err_t err;
} ensure_t;

// A worker's `run`; the job is an ensure_t.
void ensure_run(actor_t *worker, void *job);
