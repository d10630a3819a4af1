// Guests that boot from an initrd of their own, as images made for the Go shed do. Their agent is
// the image's and knows nothing of system:control, so what it can do of that is done by commands.
#pragma once

#include "actors/vmm/lifecycle.h"

bool foreign_image(const lifecycle_t *shed, const msg_image_ready_t *image);
// A sparse disk with the mark that has the initrd format it, as suits its own kernel.
bool foreign_make_upper(const lifecycle_t *shed, err_t *err);
// Before each launch: notes what kind of guest this run has, for whichever server stops it.
bool foreign_note(const lifecycle_t *shed, bool foreign, err_t *err);
bool foreign_runs(const lifecycle_t *shed);
// In place of lifecycle_control().
bool foreign_control(lifecycle_t *shed, const char *op, const json_t *arguments, int64_t timeout_ms,
                     err_t *err);
