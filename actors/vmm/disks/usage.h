// How much room files take.
#pragma once

#include "base/json.h"

typedef struct {
    int64_t logical, physical; // their lengths, and their blocks
} usage_t;

// Of a file, or of all files below a folder. No symlink is followed, and what is missing is zero.
usage_t usage_of(const char *path);
void usage_add(usage_t *total, usage_t more);
// {"logical_bytes", "physical_bytes"}
json_t *usage_to_json(usage_t usage);
usage_t usage_from_json(const json_t *json);
// {"path", "size", "kind"}, whose size is added to `total`.
json_t *usage_entry(const char *path, const char *kind, usage_t *total);
