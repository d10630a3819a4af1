// Pulls and pushes, which a worker has shed-image do while it passes the progress on.
#pragma once

#include "actors/runtime/actor.h"
#include "actors/store/layout/layout.h"

// Gives the image, held. Fails with ERR_IMAGE_NOT_FOUND if the registry lacks it or will not show
// it, and with ERR_CONNECT_FAILED if the registry cannot be reached.
bool transfer_pull(actor_t *worker, const backend_config_t *block, const msg_image_pull_t *pull,
                   image_t *image, err_t *err);
bool transfer_push(actor_t *worker, const char *source, const char *destination, err_t *err);
