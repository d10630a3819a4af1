// Runs the hooks of a project's .shed/provision.yaml. Whatever goes wrong is a warning, and is kept
// with the hook's output in the shed's folder, as NAME.log. But a guest that falls silent fails a
// create or a start.
#pragma once

#include "actors/vmm/lifecycle.h"

// Install and then startup. It also fails if it was cancelled.
bool hooks_on_create(lifecycle_t *shed, err_t *err);
// A cancel only ends the waiting, since somebody may have logged in by then.
bool hooks_on_start(lifecycle_t *shed, err_t *err);
void hooks_on_stop(lifecycle_t *shed);
