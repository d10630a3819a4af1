// Runs shed-image, which does all that involves a registry or an archive, so that neither libcurl
// nor libarchive is ever loaded into the server.
//
// It prints one JSON object a line: the API's progress events, and last {"result":...} or the
// API's error body. It gives up when descriptor 3 hangs up. After a result it waits for that,
// holding the images that it added, so that its parent can take a hold of its own first.
#pragma once

#include "base/json.h"
#include "base/strv.h"

enum {
    TOOL_TETHER_FD = 3,
    TOOL_ARCHIVE_FD = 4,
};

typedef struct {
    const char *store;            // the layout's folder
    const char *const *arguments; // the command and what follows it
    int archive;                  // what `save` writes or `load` reads; 0 for none
    // All of these are optional.
    void (*on_progress)(void *context, const json_t *event);
    void (*on_result)(void *context, const json_t *result); // while the tool still holds
    bool (*cancelled)(void *context);
    void *context;
} oci_tool_t;

// The result, or NULL.
json_t *oci_tool_run(const oci_tool_t *tool, err_t *err);
// Adds --NAME=VALUE, unless the value is empty.
void oci_tool_flag(strv_t *arguments, const char *name, const char *value);
