// Which local ports lead to which ports of a shed: from tunnels.yaml and the command line.
#pragma once

#include "base/json.h"
#include "base/strv.h"

#define TUNNEL_CONFIG_PATH "~/.shed/tunnels.yaml"

typedef struct {
    int local, remote;
} mapping_t;

// Empty when zeroed. No two mappings share a local port.
typedef struct {
    mapping_t *items;
    size_t count;
} mappings_t;

#define automappings __attribute__((cleanup(mappings_free)))

// Reads "PORT" or "LOCAL:REMOTE".
bool mapping_parse(const char *text, mapping_t *mapping, err_t *err);
// Replaces the mapping of the same local port, if there is one.
void mappings_put(mappings_t *mappings, mapping_t mapping);
// [{"local","remote"}]
json_t *mappings_to_json(const mappings_t *mappings);
// Skips whatever is no mapping.
mappings_t mappings_from_json(const json_t *list);
// "3000, 15432:5432". The caller frees it.
char *mappings_format(const mappings_t *mappings);
void mappings_free(mappings_t *mappings);

// What a person asks for.
typedef struct {
    const char *shed;
    strv_t profiles, explicit;
    bool automatic; // so it is no error to name no port
} tunnel_wish_t;

// Merges the profiles, which are in the file at `path`, and then the explicit mappings. With
// neither it takes the profile "default". `*label` names the parts, as in "dev+db+explicit".
bool tunnel_config_resolve(const char *path, const tunnel_wish_t *wish, mappings_t *mappings,
                           char **label, err_t *err);
