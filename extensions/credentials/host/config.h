// shed-host-agent's extensions.yaml. It takes the keys of every release of the Go agent.
#pragma once

#include "base/yaml.h"

#define CONFIG_PATH "~/.config/shed/extensions.yaml"
// What rules and logs call the one server of a config without `discovery`.
#define SOLE_SERVER "default"

typedef enum {
    POLICY_DENY,
    POLICY_ALLOW,
    POLICY_ASK,
} policy_t;

// What one approval covers.
typedef enum {
    SCOPE_REQUEST,
    SCOPE_SHED,
    SCOPE_SESSION,
} scope_t;

typedef struct {
    policy_t policy;
    scope_t scope;
    int64_t ttl_ms, timeout_ms;
    strv_t command; // empty if there is nobody to ask
    char *advice;   // if the file sets no policy: the line that allows
} approval_t;

typedef enum {
    SSH_AUTOMATIC,
    SSH_AGENT_FORWARD,
    SSH_LOCAL_KEYS,
} ssh_mode_t;

typedef struct {
    yaml_value_t *source;
    char *server_url;
    struct {
        bool enabled, all, watch;
        strv_t names;
        char *path;
        int64_t poll_ms;
    } discovery;
    struct {
        ssh_mode_t mode;
        approval_t approval;
    } ssh;
    struct {
        bool configured;
        char *profile;
        int64_t refresh_ms, timeout_ms;
        approval_t approval;
    } aws;
    struct {
        char *path; // NULL for Docker's own
        int64_t timeout_ms;
        approval_t approval;
    } docker;
    char *audit_path; // NULL for stderr
    strv_t warnings;
} config_t;

// What one shed of one server may have.
typedef struct {
    char *role; // NULL for none
    bool passthrough;
    int64_t duration_ms;
    strv_t registries;
    bool allow_all;
} rights_t;

#define autorights __attribute__((cleanup(rights_free)))

extern const char *const scope_names[];

// Fills a zeroed config, which is to be freed whatever the result.
bool config_load(const char *path, config_t *config, err_t *err);
void config_free(config_t *config);

rights_t config_rights(const config_t *config, const char *server, const char *shed);
void rights_free(rights_t *rights);
