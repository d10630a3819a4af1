// Puts an extension into a guest: its program on PATH, its variables, its unit and its manifest.
#pragma once

#include "extensions/guest/extension.h"

// Does nothing if the guest has a manifest of that name already, the image's own included.
bool install_extension(const extension_t *extension, const account_t *user, err_t *err);
// Makes `path` read as `text` until the next boot, unless the guest has that file already.
bool install_file(const char *path, const char *text, err_t *err);
