// The store as the API shows it, and the changes that concern only names. These calls block.
//
// An image is named by an alias, a tag, a ref, a digest or the start of one. One that is not there
// fails with ERR_IMAGE_NOT_FOUND.
#pragma once

#include "actors/store/layout/layout.h"
#include "proto/server_config.h"

// Without aliases. The image is read, but neither checked nor held.
bool catalog_find(const char *root, const char *name, image_t *image, err_t *err);
// The "manifest" of an inspection.
json_t *catalog_describe(const char *root, const image_t *image);

// An ImageInfo for each tag, for each ref and configured image that no tag stands for, and for
// each image without a name.
json_t *catalog_list(const server_config_t *config, err_t *err);
json_t *catalog_inspect(const server_config_t *config, const char *name, err_t *err);
bool catalog_tag(const server_config_t *config, const char *source, const char *tag, err_t *err);
// Removes a name, or for a digest all of its names. The blobs stay until a prune.
bool catalog_delete(const server_config_t *config, const char *name, err_t *err);
