// The store actor: turns an image's name or digest into files that a shed can boot from, and
// serves the API's image routes.
//
// What is in use, and so is not for a prune to remove, is known from files alone, since
// `shed image load` and `shed-server pull-images` work on a store while its server runs:
//
//   - A pull or a load works in a stage (layout/stage.h), on hard links of its own. A prune need
//     not know of it, and leaves staging/ to stage_sweep().
//   - Whoever is given an image gets a hold with it: image_ready's `hold`, a shared lock on the
//     manifest's file. Keep the reply until a record or a .creating mark pins the image. A push or
//     a save has a hold too.
//   - Sheds and snapshots pin images in their records (layout/pins.h).
//
// So a prune takes layout_lock(), which keeps new holds from being taken; then asks
// layout_is_held() of each image; and only then reads the pins, since a hold may become a pin at
// any moment. It keeps the image_blobs() of all that are held, pinned or configured.
#pragma once

#include "actors/runtime/actor.h"

// Its arguments are the path of the program that builds `base`, or NULL for shed's own.
extern const actor_class_t store_actor;
