// Checks on the members of a request's body.
#pragma once

#include "base/json.h"

// Passes if the member is missing, null or of `type`, which is JSON_STRING or JSON_INTEGER.
bool field_check(const json_t *body, const char *key, json_type type, err_t *err);
