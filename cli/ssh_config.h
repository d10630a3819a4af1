// The text of an OpenSSH client config: the user's own lines, and the block that shed manages.
//
// ssh keeps the first value that it reads for an option, so the block goes at the top, where no
// `Host *`, Match or Include can override it. A `Host *` line after it gives the user's first lines
// their scope back. That line lies outside the markers, so it survives the Go shed's rewrites.
#pragma once

#include "base/buf.h"
#include "base/err.h"
#include "base/strv.h"

#define SSH_CONFIG_PATH "~/.ssh/config"
#define SSH_CONFIG_MAX (4 * MIB)
#define SSH_ALIAS_PREFIX "shed-"
#define SSH_ALIAS_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-_."

// One stanza of the block. `host` and `user` are NULL if it lacks them.
typedef struct {
    char *alias, *host, *user;
    int port;
} ssh_stanza_t;

// A zeroed ssh_config_t is an empty file.
typedef struct {
    buf_t own; // the file without its blocks, and meaning the same for every other host
    bool bom, crlf;
    bool created;  // there was no file before the block
    char *updated; // the block's time, or NULL
    ssh_stanza_t *stanzas;
    size_t stanza_count;
} ssh_config_t;

// Fails, naming `path` and the line, if it is unclear which lines are shed's.
bool ssh_config_parse(ssh_config_t *config, const char *path, const buf_t *bytes, err_t *err);
// The file with one block that holds `stanzas`, or with none if that is empty. The caller frees it.
char *ssh_config_compose(const ssh_config_t *config, const char *stanzas, const char *updated);
// Adds the names that the user's lines, and the files that they include, use for hosts of their
// own. `folder` is where a relative Include starts.
void ssh_config_own_hosts(const ssh_config_t *config, const char *folder, strv_t *names);
void ssh_config_free(ssh_config_t *config);
