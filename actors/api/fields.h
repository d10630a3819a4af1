// Checks on the members of a request's body.
#pragma once

#include "base/buf.h"
#include "base/json.h"

// These fail with ERR_INVALID_REQUEST.
json_t *fields_parse(const buf_t *body, err_t *err);
// Passes if the member is missing, null or of `type`: JSON_STRING, JSON_INTEGER, or JSON_TRUE for
// either truth value.
bool field_check(const json_t *body, const char *key, json_type type, err_t *err);
