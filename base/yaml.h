// A YAML file as a read-only tree whose values know where they were written.
//
// Aliases and merge keys are resolved. Every error reads "FILE:LINE: KEY: cause" and never quotes
// a value, which may be a secret.
//
//     autoyaml yaml_value_t *root = yaml_load(path, err);
//     int port = 8080;
//     if (!root || !yaml_as_map(root, err) ||
//         !yaml_as_int(yaml_get(root, "port"), 1, 65535, &port, err))
//         return false;
#pragma once

#include <stdint.h>

#include "base/err.h"
#include "base/strv.h"

enum {
    YAML_FILE_MAX = 4 * 1024 * 1024,
    YAML_DEPTH_MAX = 64,
    // These two count each alias as all that it stands for.
    YAML_VALUES_MAX = 500 * 1000,
    YAML_TEXT_MAX = 16 * 1024 * 1024,
};

typedef enum {
    YAML_NULL, // nothing written, "~" or "null"
    YAML_SCALAR,
    YAML_LIST,
    YAML_MAP,
} yaml_kind_t;

typedef struct yaml_value yaml_value_t;
struct yaml_value {
    yaml_kind_t kind;
    int line;                   // of its key, if it has one
    const char *key;            // in a map; else NULL
    const char *text;           // of a scalar; else NULL
    bool plain;                 // a scalar without quotes
    const yaml_value_t **items; // of a list or a map, in the file's order
    size_t count;
    const yaml_value_t *parent;
};

#define autoyaml __attribute__((cleanup(yaml_destroy)))

// An empty file is a null. errno is ENOENT only if the file is missing.
yaml_value_t *yaml_load(const char *path, err_t *err);
// The same for bytes from elsewhere, which errors call `name`.
yaml_value_t *yaml_parse(const char *name, const char *bytes, size_t length, err_t *err);
// Frees a whole tree, given its root.
void yaml_destroy(yaml_value_t **root);

// A map's member. NULL if there is none, or `map` is NULL or no map.
const yaml_value_t *yaml_get(const yaml_value_t *map, const char *key);
// False for NULL and for a null.
bool yaml_is_set(const yaml_value_t *value);

// Each of these passes a value that is not set, and then leaves `*out`, the default, alone.
bool yaml_as_map(const yaml_value_t *value, err_t *err);
bool yaml_as_list(const yaml_value_t *value, err_t *err);
// Frees the string in `*out` and puts a copy there.
bool yaml_as_string(const yaml_value_t *value, char **out, err_t *err);
// Adds each string of a list to `*out`.
bool yaml_as_strings(const yaml_value_t *value, strv_t *out, err_t *err);
// `*out` is the index of the value among the NULL-terminated `choices`.
bool yaml_as_choice(const yaml_value_t *value, const char *const *choices, int *out, err_t *err);
bool yaml_as_bool(const yaml_value_t *value, bool *out, err_t *err);
bool yaml_as_int(const yaml_value_t *value, int min, int max, int *out, err_t *err);
// In milliseconds and bytes, written as base/units.h describes.
bool yaml_as_duration(const yaml_value_t *value, int64_t min, int64_t max, int64_t *out,
                      err_t *err);
bool yaml_as_size(const yaml_value_t *value, int64_t min, int64_t max, int64_t *out, err_t *err);

// Adds a warning for each of a map's first few keys that are not among the NULL-terminated `known`.
void yaml_warn_unknown(const yaml_value_t *map, const char *const *known, strv_t *warnings);

// "FILE:LINE: outer.inner[2]", to begin a warning with. The caller frees it.
char *yaml_where(const yaml_value_t *value);
// Sets an error about a value, and returns false.
bool yaml_fail(const yaml_value_t *value, err_t *err, const char *format, ...) PRINTF_LIKE(3, 4);
