// Gives an image that was not made for shed what every shed has: the user `shed`, and a way for
// that user to become root.
#pragma once

#include "base/err.h"

#define ADOPTED_ID 1000

// Adds the user to ETC's passwd, group, shadow and sudoers.d, unless passwd has it. If another has
// uid 1000, `shed` becomes the first name of that uid. `*added` tells whether it was missing.
bool adopt_add_user(const char *etc, bool *added, err_t *err);
// That, the home directory, and our own sudo if the image has none. A failure is a warning.
void adopt_image(void);
