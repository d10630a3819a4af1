// What the files of `shed image` share.
#pragma once

#include "cli/cli.h"
#include "proto/oci_tool.h"

extern const args_command_t image_build_command, image_history_command;
extern const args_command_t image_save_command, image_load_command;

// The store on this machine: that of the server.yaml which --config names, or of the usual one.
typedef struct {
    char *root;
    char *image; // what the name given to image_store_find() stands for there
} local_store_t;

#define autostore __attribute__((cleanup(image_store_free)))
// `name` may be NULL.
bool image_store_find(const args_t *args, const char *name, local_store_t *store, err_t *err);
void image_store_free(local_store_t *store);
// Runs shed-image there, showing its progress. `archive` may be 0.
json_t *image_store_run(const local_store_t *store, const char *const *arguments, int archive,
                        err_t *err);

// The API's inspection, from the server that the flags choose.
json_t *image_inspect(cli_t *cli, const char *name, err_t *err);
// A digest as tables show it. The caller frees it.
char *image_short_digest(const char *digest);
