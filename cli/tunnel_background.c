#include "cli/tunnel_background.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/daemon.h"
#include "base/file.h"
#include "base/log.h"
#include "base/os.h"
#include "base/text.h"
#include "cli/locate.h"
#include "proto/names.h"

#define LOG_MAX MIB

enum {
    READY_FD = 3, // the tunnel writes one byte to it once it listens
    READY_TIMEOUT_MS = 60 * SECOND_MS,
};

char *tunnel_background_log(const char *shed)
{
    autofree char *path = xasprintf("~/.shed/logs/tunnel-%s.log", shed);
    return path_expand(path);
}

static void on_news(UNUSED void *context, bool warning, const char *text)
{
    if (lseek(STDERR_FILENO, 0, SEEK_END) > (off_t)LOG_MAX && ftruncate(STDERR_FILENO, 0) == 0)
        log_info("this log was emptied at its limit of %zu MiB", LOG_MAX / MIB);
    log_line(warning ? LOG_LEVEL_WARN : LOG_LEVEL_INFO, "%s", text);
}

static void on_ready(void *context)
{
    const tunnel_spec_t *spec = context;
    log_info("the tunnel of shed '%s' on %s has started", spec->shed, spec->server->name);
    fd_write_all(READY_FD, "\n", 1);
    close(READY_FD);
}

static void on_change(void *context, const mappings_t *all)
{
    const tunnel_spec_t *spec = context;
    err_t err;
    autostate tunnel_state_t *state = tunnel_state_open(true, &err);
    json_t *entry = state ? json_object_get(state->tunnels, spec->shed) : NULL;
    autojson json_t *ports = mappings_to_json(all);
    bool outdated = json_get_int(entry, "pid") == getpid() &&
                    !json_equal(ports, json_object_get(entry, "ports"));
    if (outdated)
        json_object_set(entry, "ports", ports);
    if (!state || (outdated && !tunnel_state_save(state, &err)))
        on_news(context, true, err.text);
}

static bool run_serve(const args_t *args, err_t *err)
{
    log_set_source("tunnel");
    tunnel_spec_t spec = {.shed = args_operand(args, 0),
                          .automatic = args_count(args, "auto"),
                          .on_ready = on_ready,
                          .on_change = on_change,
                          .on_news = on_news,
                          .context = &spec};
    if (fcntl(READY_FD, F_GETFD) < 0)
        return err_set(err, "this command is for shed itself; use 'shed tunnels start -d'");
    automappings mappings_t mappings = {0};
    for (size_t i = 1; i < args->operands.count; i++) {
        mapping_t mapping;
        if (!mapping_parse(args_operand(args, i), &mapping, err))
            return false;
        mappings_put(&mappings, mapping);
    }
    spec.mappings = mappings;
    return name_check_shed(spec.shed, err) && (spec.server = locate_server(args->context, err)) &&
           tunnel_run(&spec, err);
}

const args_command_t tunnel_serve_command = {
    .name = "serve",
    .operands = "SHED [MAPPING...]",
    .flags = ARGS_FLAGS({"auto", 0, NULL, NULL}),
    .run = run_serve,
};

static strv_t serve_argv(const cli_t *cli, const tunnel_spec_t *spec)
{
    autofree char *program = os_self_path(), *config = path_absolute(cli->config_path);
    strv_t argv = {0};
    strv_extend(&argv, STRINGS(program, "tunnels", "serve", spec->shed, "--config", config,
                               "--server", spec->server->name));
    if (spec->automatic)
        strv_add(&argv, "--auto");
    for (size_t i = 0; i < spec->mappings.count; i++)
        strv_addf(&argv, "%d:%d", spec->mappings.items[i].local, spec->mappings.items[i].remote);
    return argv;
}

static bool make_parent(const char *path, err_t *err)
{
    autofree char *folder = path_parent(path);
    return dir_make(folder, err);
}

// Returns the pipe on which it says that it is ready, or -1.
static int spawn(const strv_t *argv, const char *log_path, const char *pid_file, err_t *err)
{
    if (!make_parent(log_path, err) || !make_parent(pid_file, err))
        return -1;
    autoclose int log = open(log_path, O_WRONLY | O_CREAT | O_TRUNC | O_APPEND | O_CLOEXEC, 0600);
    int ends[2];
    if (log < 0 || pipe(ends) != 0) {
        err_errno(err, "cannot open %s", log < 0 ? log_path : "a pipe");
        return -1;
    }
    autoclose int reader = ends[0], writer = ends[1];
    const proc_spec_t process = {strv_view(argv), .cwd = "/", .output = log, .fds = {writer}};
    return daemon_start(&process, pid_file, err) ? fd_take(&reader) : -1;
}

static bool await_ready(int fd, const char *log_path, err_t *err)
{
    char byte;
    if (poll(&(struct pollfd){fd, POLLIN, 0}, 1, READY_TIMEOUT_MS) > 0 && read(fd, &byte, 1) == 1)
        return true;
    autofree char *tail = file_tail(log_path, 2 * KIB);
    const char *said = text_trim(tail);
    return err_set(err, "the background tunnel did not start: %s",
                   str_starts(said, "Error: ") ? said + strlen("Error: ")
                   : *said                     ? said
                                               : "it gave no reason");
}

static bool record(tunnel_state_t *state, const tunnel_spec_t *spec, const char *label,
                   const char *pid_file, err_t *err)
{
    daemon_t daemon;
    daemon_find(pid_file, &daemon);
    fd_close(&daemon.exit_fd);
    json_t *entry = json_object();
    json_put_string(entry, "shed_name", spec->shed);
    json_put_string(entry, "profile", label);
    json_put_int(entry, "pid", daemon.pid);
    json_object_set_new(entry, "ports", mappings_to_json(&spec->mappings));
    json_put_string(entry, "started_at", timestamp_format(clock_wall_us()).text);
    json_put_string(entry, "server_name", spec->server->name);
    json_object_set_new(state->tunnels, spec->shed, entry);
    return tunnel_state_save(state, err);
}

bool tunnel_background_start(const cli_t *cli, tunnel_state_t *state, const tunnel_spec_t *spec,
                             const char *label, err_t *err)
{
    autofree char *log_path = tunnel_background_log(spec->shed);
    autofree char *pid_file = tunnel_state_pid_file(spec->shed);
    autostrv strv_t argv = serve_argv(cli, spec);
    // One that the state has lost sight of would otherwise run on for good.
    if (!daemon_end(pid_file, SECOND_MS, err))
        return false;
    autoclose int ready = spawn(&argv, log_path, pid_file, err);
    if (ready >= 0 && await_ready(ready, log_path, err) &&
        record(state, spec, label, pid_file, err))
        return true;
    daemon_end(pid_file, SECOND_MS, &(err_t){0});
    return false;
}
