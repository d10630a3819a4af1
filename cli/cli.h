// What every command of `shed` is given as its args' context: the global flags, and the config.
#pragma once

#include "base/args.h"
#include "proto/client_config.h"

typedef struct {
    const char *server_name; // from --server, or NULL
    char *config_path;
    client_config_t *config; // NULL until cli_config() has loaded it
} cli_t;

// Runs a command line, reports any error, and returns the exit status.
int cli_main(int argc, char *const *argv);

// The config as it was when first asked for. To change it, use client_config_edit().
const client_config_t *cli_config(cli_t *cli, err_t *err);
// Expands a leading "~/", and fails if there is no home directory to put there.
char *cli_path(const char *path, err_t *err);
