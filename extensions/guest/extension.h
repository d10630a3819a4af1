// A bundled extension's guest half, as shed-ext knows it. Each is listed in main.c.
#pragma once

#include "agent/account.h"
#include "base/args.h"

// For the daemons' sockets and status files. It belongs to the shed's user.
#define RUNTIME_FOLDER "/run/shed-extensions"

#define PUBLISH_URL_FLAG                                                                           \
    {                                                                                              \
        "publish-url", 0, "URL", "Where the shed's agent takes messages"                           \
    }

typedef struct {
    const char *namespace;
    // Its name is the program's on PATH, and its summary describes the unit. Unless it is a
    // daemon's, it has a `run` or subcommands.
    args_command_t command;
    const char *environment; // "NAME=VALUE\n" lines for every command in the shed, or NULL
    // Any further setting up, as root; may be NULL. See install_file().
    bool (*set_up)(const account_t *user, err_t *err);

    // A daemon has `serve`, and gets a unit; service.h tells how it is started. `listen`, which may
    // be NULL, opens its non-blocking socket. `serve` returns only if it fails.
    int (*listen)(const args_t *args, err_t *err);
    bool (*serve)(const args_t *args, int listener, err_t *err);
} extension_t;

// The `run` of every daemon's command. With any flag, it takes over from no early copy.
bool extension_serve(const args_t *args, err_t *err);
