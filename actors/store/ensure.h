// The job behind `image_ensure`: finds an image, and builds, pulls or repairs it if need be.
#pragma once

#include "actors/runtime/actor.h"
#include "actors/store/layout/layout.h"

typedef struct {
    char *ref;                     // no alias
    const backend_config_t *block; // for its pull_policy
    bool needs_kernel;             // otherwise the host's kernel mounts it
    bool kernel_9p;                // it is that kernel which is wanted, and no image
    const char *images_dir;
    const char *recipe; // NULL for shed's own

    bool succeeded;
    image_t image;                  // held
    char *kernel_files[BASE_PARTS]; // in its place, with `kernel_9p`
    err_t err;
} ensure_t;

// A worker's `run`; the job is an ensure_t.
void ensure_run(actor_t *worker, void *job);
