// The image store, as far as disks are concerned with it. These calls block.
#pragma once

#include "actors/vmm/disks/usage.h"
#include "proto/oci.h"
#include "proto/server_config.h"

// Keeps an image from being pruned until the descriptor is closed. -1 if there is no such image.
int images_hold(const server_config_t *config, const char *digest);
// Whether a shed could boot from it.
bool images_are_whole(const server_config_t *config, const char *digest);
// The file of one of the default image's parts, or NULL if the store does not have that.
char *images_default_part(const server_config_t *config, boot_part_t part);

// The `images` of a df report. Each blob counts once, in them and in `total`.
json_t *images_usage(const server_config_t *config, usage_t *total, err_t *err);
// Removes the images that nothing pins, configures or holds, as if the sheds `leaving` were gone.
// That list is sorted, or NULL. Returns their ImageInfo, each with its `tags` and the space that it
// `freed`. While any record cannot be read, it fails and removes nothing.
json_t *images_prune(const server_config_t *config, const strv_t *leaving, bool dry_run,
                     err_t *err);
