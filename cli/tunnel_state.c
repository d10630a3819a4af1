#include "cli/tunnel_state.h"

#include <errno.h>

#include "base/daemon.h"
#include "base/file.h"
#include "base/os.h"
#include "cli/cli.h"
#include "cli/output.h"
#include "proto/names.h"

#define STATE_PATH "~/.shed/tunnel-state.json"

enum {
    STATE_VERSION = 1,
    STOP_GRACE_MS = 3000,
};

char *tunnel_state_pid_file(const char *shed)
{
    autofree char *path = xasprintf("~/.shed/tunnels/%s.pid", shed);
    return path_expand(path);
}

typedef enum {
    PROCESS_GONE,
    PROCESS_OURS,
    PROCESS_UNKNOWN, // it runs, but has no pid file: the Go shed's tunnel, or any other program
} process_t;

static process_t identify(const char *shed, const json_t *entry)
{
    int64_t pid = json_get_int(entry, "pid");
    if (!name_check_shed(shed, &(err_t){0}) || pid <= 0 || pid > INT32_MAX)
        return PROCESS_GONE;
    autofree char *pid_file = tunnel_state_pid_file(shed);
    daemon_t daemon;
    bool runs = daemon_find(pid_file, &daemon);
    fd_close(&daemon.exit_fd);
    if (daemon.pid == pid)
        return runs ? PROCESS_OURS : PROCESS_GONE;
    autofree char *birth = os_process_birth((pid_t)pid);
    return birth || errno != ESRCH ? PROCESS_UNKNOWN : PROCESS_GONE;
}

static void drop_ended(json_t *tunnels)
{
    for (void *at = json_object_iter(tunnels), *next; at; at = next) {
        next = json_object_iter_next(tunnels, at);
        if (identify(json_object_iter_key(at), json_object_iter_value(at)) == PROCESS_GONE)
            json_object_del(tunnels, json_object_iter_key(at));
    }
}

static bool load(tunnel_state_t *self, err_t *err)
{
    self->root =
        path_exists(self->path) ? json_read_file(self->path, 16 * MIB, err) : json_object();
    if (!self->root)
        return err_set(err, "%s\nIt only lists the background tunnels; remove it to start afresh.",
                       err->text);
    if (json_get_int(self->root, "version") > STATE_VERSION)
        return err_set(err, "%s was written by a newer shed; upgrade this one", self->path);
    json_put_int(self->root, "version", STATE_VERSION);
    if (!json_is_object(json_object_get(self->root, "tunnels")))
        json_object_set_new(self->root, "tunnels", json_object());
    self->tunnels = json_object_get(self->root, "tunnels");
    drop_ended(self->tunnels);
    return true;
}

tunnel_state_t *tunnel_state_open(bool edit, err_t *err)
{
    autofree char *path = cli_path(STATE_PATH, err);
    if (!path)
        return NULL;
    tunnel_state_t *self = xcalloc(1, sizeof *self);
    self->lock = edit ? client_file_lock(path, &self->path, err) : -1;
    if (!edit)
        self->path = xstrdup(path);
    if ((edit && self->lock < 0) || !load(self, err))
        tunnel_state_close(&self);
    return self;
}

bool tunnel_state_save(const tunnel_state_t *state, err_t *err)
{
    return json_write_file(state->path, state->root, err);
}

void tunnel_state_close(tunnel_state_t **state)
{
    if (!*state)
        return;
    fd_close(&(*state)->lock);
    json_decref((*state)->root);
    free((*state)->path);
    free_at(state);
}

bool tunnel_state_end(tunnel_state_t *state, const char *shed, err_t *err)
{
    const json_t *entry = json_object_get(state->tunnels, shed);
    if (identify(shed, entry) == PROCESS_UNKNOWN)
        out_warn("process %d was left running, as nothing proves that it is the tunnel of shed "
                 "'%s'; if it is, end it with kill",
                 (int)json_get_int(entry, "pid"), shed);
    autofree char *pid_file = tunnel_state_pid_file(shed);
    if (!daemon_end(pid_file, STOP_GRACE_MS, err))
        return false;
    json_object_del(state->tunnels, shed);
    return tunnel_state_save(state, err);
}

static bool lists(const tunnel_state_t *state, const char *server, const char *shed)
{
    return str_equal(json_get_string(json_object_get(state->tunnels, shed), "server_name"), server);
}

void tunnel_state_release(const char *server, const char *shed)
{
    err_t err;
    // Looking first leaves no lock file with those who use no tunnels.
    autostate tunnel_state_t *seen = tunnel_state_open(false, &err);
    if (!seen || !lists(seen, server, shed))
        return;
    autostate tunnel_state_t *state = tunnel_state_open(true, &err);
    if (!state || (lists(state, server, shed) && !tunnel_state_end(state, shed, &err)))
        out_warn("cannot end the tunnel of shed '%s': %s", shed, err.text);
}
