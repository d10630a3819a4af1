// The host directories of one run of a shed: its own and the server's. The driver provides each as
// a share, and the agent mounts it. A project's that fails is an error; the server's is a warning.
#pragma once

#include "actors/vmm/lifecycle.h"

// Resolves a new shed's directories for good. Fails with ERR_INVALID_LOCAL_DIR.
bool shares_pin(lifecycle_t *shed, err_t *err);
// Fills `shed->shares`, before a launch. If they need another kernel than the image's, `*kernel`
// becomes an image_ready that has it.
bool shares_gather(lifecycle_t *shed, msg_t **kernel, err_t *err);
// Once the agent answers.
bool shares_mount(lifecycle_t *shed, err_t *err);
void shares_free(share_list_t *shares);

// These are about a shed that runs, whichever server started it.

// Whether it was launched with shares and its start got no further.
bool shares_unmounted(const lifecycle_t *shed);
// Whether it has shares behind a file server, which may have died or be stuck.
bool shares_served(const lifecycle_t *shed);
// Has the guest hand over what it has written to those. If they do not answer in time, this warns
// and returns false.
bool shares_flush(lifecycle_t *shed, int64_t timeout_ms);
