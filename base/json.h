// Small conveniences over jansson.
#pragma once

#include <jansson.h>
#include <stdint.h>

#include "base/err.h"

#define autojson __attribute__((cleanup(json_release)))
void json_release(json_t **value);

// Parses one JSON object.
json_t *json_parse_object(const char *bytes, size_t length, err_t *err);
json_t *json_read_file(const char *path, size_t limit, err_t *err);
// Replaces a file durably with indented JSON, private to its owner.
bool json_write_file(const char *path, const json_t *value, err_t *err);
// The value on one line. The caller frees it.
char *json_line(const json_t *value);

// A member, or NULL or 0 if it is missing or of another type.
const char *json_get_string(const json_t *object, const char *key);
int64_t json_get_int(const json_t *object, const char *key);
// Sets a member, or removes it if the value is empty or zero. Invalid UTF-8 is cleaned.
void json_put_string(json_t *object, const char *key, const char *value);
void json_put_int(json_t *object, const char *key, int64_t value);
