// `shed-server config-validate`.
#include "actors/auth/keys.h"
#include "actors/backends.h"
#include "actors/commands.h"
#include "base/sock.h"
#include "base/textfile.h"

// Only a warning, as the server may run as another user.
static void check_key_file(const auth_config_t *auth)
{
    if (!auth->checks_keys || !auth->keys_file)
        return;
    err_t err;
    autofree char *text = textfile_read(auth->keys_file, KEYS_TEXT_MAX, &err);
    if (!text)
        fprintf(stderr,
                "Warning: auth.ssh.authorized_keys_file: %s; the server cannot start without it\n",
                err.text);
}

static bool run_validate(const args_t *args, err_t *err)
{
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    backends_t backends;
    if (!config || !backends_choose(config, &backends, err))
        return false;
    for (size_t i = 0; i < config->warnings.count; i++)
        fprintf(stderr, "Warning: %s\n", config->warnings.items[i]);
    check_key_file(&config->auth);
    const char *backend = backends.fallback->name;
    printf("config OK\nbackend: %s\ndefault_image: %s\n", backend,
           server_config_backend(config, backend)->default_image);
    printf("file: %s\nstate_dir: %s\n", config->path ? config->path : "none, so all defaults",
           config->state_dir);
    autofree char *http = sock_endpoint(config->http_address, config->api_port);
    autofree char *ssh = sock_endpoint(config->ssh_address, config->ssh_port);
    printf("http: %s\nssh: %s\n", http, ssh);
    printf("images: %s\ninstances: %s\nuppers: %s\nsnapshots: %s\nkeys: %s\n", config->images_dir,
           config->instances_dir, config->uppers_dir, config->snapshots_dir, config->key_dir);
    return true;
}

const args_command_t validate_command = {
    .name = "config-validate",
    .summary = "Check server.yaml, and show what it selects",
    .examples = "shed-server config-validate --config lab.yaml",
    .run = run_validate,
};
