// `shed-server serve`: starts every actor, and waits for a signal.
#include "actors/commands.h"
#include "actors/wiring.h"
#include "base/sock.h"
#include "base/version.h"

static void announce(const server_config_t *config, const driver_t *driver)
{
    err_t err;
    const char *how = "unavailable";
    if (!driver->check(server_config_backend(config, driver->name), &how, &err))
        log_warn("sheds cannot start: %s", err.text);
    autofree char *http = sock_endpoint(config->http_address, config->api_port);
    autofree char *ssh = sock_endpoint(config->ssh_address, config->ssh_port);
    log_info("shed-server %s is ready: %s on %s, SSH on %s, backend %s (%s), state in %s",
             shed_version, config->auth.secure ? "HTTPS" : "HTTP", http, ssh, driver->name, how,
             config->state_dir);
}

static bool run_serve(const args_t *args, err_t *err)
{
    autowiring wiring_t wiring;
    if (!wiring_open(&wiring, args_value(args, "config"), err) || !wiring_start(&wiring, NULL, err))
        return false;
    announce(wiring.config, wiring.backends.fallback);
    wiring_wait(&wiring);
    log_info("shutting down; sheds keep running");
    return true;
}

const args_command_t serve_command = {
    .name = "serve",
    .summary = "Run the server in the foreground",
    .details = "Without --config it reads ./server.yaml, ~/.config/shed/server.yaml or\n"
               "/etc/shed/server.yaml, and needs none of them. Sheds outlive the server, and the\n"
               "next one adopts them.",
    .examples = "shed-server serve\nshed-server serve --config lab.yaml",
    .run = run_serve,
};
