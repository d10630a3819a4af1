// The environment of a child process.
#pragma once

#include "base/strv.h"

// Adds each of our own variables that `env`, a list of "NAME=VALUE", does not set.
void env_inherit(strv_t *env);
