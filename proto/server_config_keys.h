// What the files that read server.yaml share. Every key is a row in a table, which gives its
// reader, its field, its range and its default.
#pragma once

#include "base/yaml.h"
#include "proto/server_config.h"

enum {
    CONFIG_TEXT_MAX = 1024
};

// The configuration, with the keys that only decide its fields.
typedef struct {
    server_config_t config; // first, so that a configuration is its loader
    char *bind_address;
    bool allow_insecure_exposure;
    char *auth_mode, *ssh_mode;
} loader_t;

typedef struct config_key config_key_t;
// Is called only for a value that is set. `field` is where the key's row points.
typedef bool reader_t(loader_t *self, const config_key_t *key, const yaml_value_t *value,
                      void *field, err_t *err);

struct config_key {
    const char *name;
    reader_t *read;
    size_t offset;        // within the struct of the enclosing block
    const char *fallback; // the default, as YAML
    int64_t min, max;
    const char *const *choices;
    const config_key_t *keys; // of a block
    bool (*valid)(const char *text);
    const char *advice; // for a key that is rejected, or a string that is not valid
};

#define READER(name)                                                                               \
    bool name(UNUSED loader_t *self, UNUSED const config_key_t *key, const yaml_value_t *value,    \
              UNUSED void *field, UNUSED err_t *err)

// server_config_keys.c
extern const config_key_t config_top_keys[];

// server_config_values.c
reader_t read_text, read_path, read_program, read_image, read_bool, read_int, read_duration,
    read_size, read_choice, read_log_level, read_mtu, read_version, read_address, read_link_name,
    read_gateway, read_resolver, read_rejected, read_ignored, read_block;
// Adds a warning about a value, and returns true.
bool config_warn(loader_t *self, const yaml_value_t *value, const char *format, ...)
    PRINTF_LIKE(3, 4);
char *config_in_home(const char *rest, err_t *err);
// Puts `text` in place of the string in `*field`, and tells whether it is one.
bool config_replace(char **field, char *text);
const config_key_t *config_find_key(const config_key_t *keys, const char *name);

// server_config_lists.c
reader_t read_aliases, read_term_mappings, read_namespaces, read_env_file, read_strings,
    read_mounts, read_credentials, read_mount_roots;
