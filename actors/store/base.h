// The base image, which the server builds itself. These run on a worker, and hold what they give.
#pragma once

#include "actors/store/ensure.h"

#define BASE_IMAGE "base"

// What the tag names, built first if it is missing or its recipe has changed.
bool base_provide(actor_t *worker, const ensure_t *job, image_t *image, err_t *err);
// An image with a kernel and modules for our own initramfs, whatever a person has tagged as base.
bool base_provide_kernel(actor_t *worker, const ensure_t *job, image_t *image, err_t *err);
// Whether it is a base image that was built on this machine, whatever it is called.
bool base_is_own(actor_t *worker, const image_t *image);
// For a manifest that layout_open() has just refused with `err`: brings it back from the cache.
// Leaves `err` alone if the cache has no copy.
bool base_restore(actor_t *worker, const ensure_t *job, const sha256_t *manifest, image_t *image,
                  err_t *err);
