// server.yaml, with every default filled in. It is loaded once and never changes, so all actors
// may read it.
#pragma once

#include <stdint.h>

#include "base/err.h"
#include "base/log.h"
#include "base/strv.h"
#include "proto/mounts.h"

enum {
    VSOCK_FIRST_CID = 3 // that a guest can have
};

// The block of one backend.
typedef struct {
    const char *name;
    char *program; // the hypervisor or runtime: a path, or a name to find on PATH
    char *default_image;
    strv_t image_aliases; // each alias, followed by what it stands for
    char *pull_policy;    // "missing", "always" or "never"
    int pull_concurrency;
    char *kernel_path; // for an image that has an initrd and no kernel; may be NULL
    int default_cpus, default_memory_mb;
    int64_t upper_size_bytes;
    int64_t start_timeout_ms, stop_timeout_ms, silence_timeout_ms;
    int guest_mtu;         // 0 leaves it to the backend
    char *accel;           // qemu: "auto", "kvm" or "tcg"
    int max_processes;     // container
    strv_t trusted_images; // container: digests of images whose own erofs the host may mount
    char *socket_dir;      // vz; may be NULL
    // firecracker and vz: as written, or NULL. The server's own fields say what is used.
    char *images_dir, *instance_dir, *uppers_dir, *snapshots_dir;
    // firecracker
    char *bridge_name, *bridge_cidr, *tap_prefix;
    char *dns; // NULL for the host's
    int vsock_base_cid;
} backend_config_t;

typedef struct {
    bool secure;      // keys are enforced, and the API takes only TLS and tokens
    bool checks_keys; // in secure mode, or to warn
    int64_t token_ttl_ms;
    int max_tries;
    strv_t keys;     // lines as in authorized_keys
    char *keys_file; // may be NULL
    strv_t github_users;
    char *github_url; // without a final slash
    int64_t github_refresh_ms;
} auth_config_t;

typedef struct {
    strv_t names; // beside localhost's
    char *cert_file, *key_file;
} tls_config_t;

typedef struct {
    char *path; // NULL if there was no file
    char *name;
    log_level_t log_level;
    char *state_dir, *cache_dir;      // absolute
    char *http_address, *ssh_address; // numeric, or "*"
    int http_port, https_port, ssh_port;
    int api_port; // whichever of the first two the mode uses
    auth_config_t auth;
    tls_config_t tls;
    strv_t http_names; // what clients may call the server, beside the machine's own names
    int64_t http_read_timeout_ms;
    char *default_backend;        // a backend's name, or "detect"
    const char *detected_backend; // what "detect" means here, once the program has looked
    strv_t term_mappings;         // "FROM=TO"
    strv_t extensions;            // the namespaces of those that are enabled
    strv_t env;                   // "NAME=value", from env_file; secret
    strv_t known_hosts;           // lines for a guest's ssh
    mount_list_t mounts;          // for every shed
    bool confines_mounts;         // whether clients' directories must lie in one of mount_roots
    strv_t mount_roots;
    backend_config_t qemu, container, firecracker, vz;
    // Under state_dir, or where the Go shed had them (places.h).
    char *images_dir, *instances_dir, *uppers_dir, *snapshots_dir, *key_dir;
    strv_t warnings; // for whoever loaded the file to show
} server_config_t;

// Loads `path`; if that is NULL, the first file of the search order, or else the defaults.
server_config_t *server_config_load(const char *path, err_t *err);
void server_config_destroy(server_config_t **config);
// The key that sets api_port.
const char *server_config_api_key(const server_config_t *config);
// The block of the backend called `name`, or NULL.
const backend_config_t *server_config_backend(const server_config_t *config, const char *name);
// Each block in turn, and then NULL.
const backend_config_t *server_config_backend_at(const server_config_t *config, size_t index);
const backend_config_t *server_config_default_backend(const server_config_t *config);

// What an alias stands for; any other name stands for itself.
const char *backend_config_image(const backend_config_t *block, const char *name);
// The same with the aliases of every block, the default backend's first.
const char *server_config_image(const server_config_t *config, const char *name);
