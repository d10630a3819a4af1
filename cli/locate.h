// Decides which server a command talks to, and remembers where sheds were seen.
#pragma once

#include "base/json.h"
#include "cli/api.h"
#include "cli/cli.h"

// The server called `name`, or an error that names those there are.
const client_server_t *locate_named(const client_config_t *config, const char *name, err_t *err);
// The server of --server, or else the default one.
const client_server_t *locate_server(cli_t *cli, err_t *err);
// Adds that server to `survey`; or with `all` and no --server, every server.
bool locate_servers(cli_t *cli, bool all, api_survey_t *survey, err_t *err);

// locate_server(), but "auto", unless a server has that name, is the one with most free memory.
const client_server_t *locate_for_create(cli_t *cli, err_t *err);

// Where a shed was last seen, or else the default server. It asks nobody, and may be NULL.
const client_server_t *locate_presumed(const client_config_t *config, const char *name);
// The server that has a shed. It asks the one of --server only, or else all at once, and fails if
// the name means more than one shed.
const client_server_t *locate_shed(cli_t *cli, const char *name, err_t *err);
// The same for an SSH login, but sends no request when there is no other place that the shed
// could be: the SSH server itself refuses a shed that has gone since.
const client_server_t *locate_shed_for_ssh(cli_t *cli, const char *name, err_t *err);

// Records in the config's cache that `name` now means the shed on `server`; `shed` is the API's
// object, or NULL if it is gone. The cache is only a shortcut, so a failure is no error.
void locate_claim(cli_t *cli, const client_server_t *server, const char *name, const json_t *shed);
// The same, except that using --server once never changes which shed the bare name means.
void locate_remember(cli_t *cli, const client_server_t *server, const char *name,
                     const json_t *shed);
