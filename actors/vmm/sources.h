// Decides which host directory a mount stands for, and whether a shed may have it. These block.
//
// A guest can put a symlink anywhere in a directory that it may write to, and the link outlasts the
// shed. So the server remembers each such directory, and follows no link that lies in one.
#pragma once

#include "proto/server_config.h"

// The directory that `path` names, as a path without symlinks.
char *source_resolve(const server_config_t *config, const char *path, err_t *err);
// Whether a path that was resolved earlier still leads to a directory, through no symlink.
bool source_check_pinned(const char *pinned, err_t *err);
// These take a resolved path. The first is for the directories that clients choose.
bool source_check_roots(const server_config_t *config, const char *real, err_t *err);
bool source_check_writable(const server_config_t *config, const char *real, err_t *err);
// Must come before a guest can write to the directory.
bool source_remember(const server_config_t *config, const char *real, err_t *err);
