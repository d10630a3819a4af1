// What is said to a guest's tmux, and how its answers are read.
//
// Each command is a string for a login shell, so that the routes and `shed attach` find the same
// tmux and the same socket. A `session` must have passed name_check_session(), and is matched
// exactly. The caller frees each command.
#pragma once

#include "base/json.h"
#include "proto/message.h"

#define TMUX_DEFAULT_SESSION "default"

enum {
    TMUX_SESSIONS_MAX = 1000, // in one shed
    TMUX_NAME_MAX = 512,      // bytes; a longer name is listed cut
};

char *tmux_list_command(void);
// Appends the API's session objects to `sessions`, or on failure nothing.
bool tmux_read_list(const msg_guest_result_t *result, const char *shed, json_t *sessions,
                    err_t *err);

char *tmux_kill_command(const char *session);
bool tmux_read_kill(const msg_guest_result_t *result, const char *shed, const char *session,
                    err_t *err);

// These two run over SSH, and tell a person on stderr what is wrong.

// Makes the session if it is missing. With `only_new`, one that exists is an error.
char *tmux_attach_command(const char *shed, const char *session, bool only_new);
// Types `text` and Enter into the session's active pane.
char *tmux_type_command(const char *shed, const char *session, const char *text);
