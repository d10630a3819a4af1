// shed-host-agent: answers the sheds' requests for SSH signatures, AWS keys and registry logins.
#include <curl/curl.h>
#include <ev.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/args.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/version.h"
#include "extensions/credentials/host/audit.h"
#include "extensions/credentials/host/link.h"
#include "extensions/credentials/host/ssh.h"
#include "extensions/credentials/host/status.h"

#define STOP_WAIT_MS (5 * SECOND_MS)
#define FLUSH_S 1.0

typedef struct {
    char *path;
    config_t config;
    servers_t *servers;
} agent_t;

static char *config_path(const args_t *args)
{
    const char *given = args_value(args, "config");
    autofree char *path = path_expand(given ? given : CONFIG_PATH);
    return path_absolute(path);
}

static void on_asked(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    const agent_t *self = watcher->data;
    status_answer(watcher->fd, self->path, &self->config, self->servers);
}

static void on_poll(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    servers_refresh(timer->data);
}

static void on_flush(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    audit_flush(timer->data);
}

static void on_signal(struct ev_loop *loop, UNUSED ev_signal *watcher, UNUSED int events)
{
    ev_break(loop, EVBREAK_ALL);
}

// Not on the default loop, which would reap the helpers.
static void run_until_stopped(agent_t *self, int listener)
{
    struct ev_loop *loop = ev_loop_new(EVFLAG_NOENV);
    ev_io asked;
    ev_io_init(&asked, on_asked, listener, EV_READ);
    asked.data = self;
    ev_io_start(loop, &asked);
    double poll_s = (double)self->config.discovery.poll_ms / SECOND_MS;
    ev_timer poll;
    ev_timer_init(&poll, on_poll, poll_s, poll_s);
    poll.data = self->servers;
    if (self->config.discovery.watch)
        ev_timer_start(loop, &poll);
    ev_timer flush;
    ev_timer_init(&flush, on_flush, FLUSH_S, FLUSH_S);
    flush.data = &self->config;
    ev_timer_start(loop, &flush);
    const int numbers[] = {SIGINT, SIGTERM};
    ev_signal signals[ARRAY_LEN(numbers)];
    for (size_t i = 0; i < ARRAY_LEN(numbers); i++) {
        ev_signal_init(&signals[i], on_signal, numbers[i]);
        ev_signal_start(loop, &signals[i]);
    }
    ev_run(loop, 0);
    for (size_t i = 0; i < ARRAY_LEN(numbers); i++)
        ev_signal_stop(loop, &signals[i]);
    ev_loop_destroy(loop);
}

static bool serve(agent_t *self, err_t *err)
{
    if (!config_load(self->path, &self->config, err))
        return false;
    for (size_t i = 0; i < self->config.warnings.count; i++)
        log_warn("%s", self->config.warnings.items[i]);
    autoclose int lock = -1;
    autoclose int listener = status_listen(self->path, &lock, err);
    if (listener < 0 || !audit_open(&self->config, err) || !ssh_open(&self->config, err) ||
        !(self->servers = servers_new(&self->config, err)))
        return false;
    log_info("shed-host-agent %s is ready: SSH by %s", shed_version, ssh_mode_name());
    run_until_stopped(self, listener);
    calls_cancel();
    servers_destroy(&self->servers);
    bool ended = links_wait(STOP_WAIT_MS);
    audit_flush(&self->config);
    // A thread may still wait for the user's SSH agent, and would use what an exit frees.
    if (!ended)
        _exit(0);
    return true;
}

static bool redirect_log(const char *name, err_t *err)
{
    autofree char *path = path_expand(name);
    autoclose int fd = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    return (fd >= 0 && dup2(fd, STDERR_FILENO) >= 0) || err_errno(err, "cannot open %s", path);
}

static bool run_version(UNUSED const args_t *args, UNUSED err_t *err)
{
    printf("shed-host-agent %s\n", shed_version);
    return true;
}

static bool run_agent(const args_t *args, err_t *err)
{
    if (args_count(args, "version"))
        return run_version(args, err);
    umask(0077);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGCHLD, SIG_DFL);
    // A core dump would hold keys.
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    const char *log = args_value(args, "log-file");
    if (log && !redirect_log(log, err))
        return false;
    if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
        return err_set(err, "libcurl failed to start");
    agent_t agent = {.path = config_path(args)};
    bool served = serve(&agent, err);
    config_free(&agent.config);
    free(agent.path);
    return served;
}

static bool run_status(const args_t *args, err_t *err)
{
    autofree char *path = config_path(args);
    return status_show(path, args_count(args, "json"), err);
}

static const args_command_t status_command = {
    .name = "status",
    .summary = "Show what the running agent is connected to",
    .flags = ARGS_FLAGS({"json", 0, NULL, "Print JSON"}),
    .run = run_status,
};

static const args_command_t version_command = {
    .name = "version", .summary = "Print the version", .run = run_version};

static const args_command_t root = {
    .name = "shed-host-agent",
    .summary = "Give sheds the use of your SSH keys, AWS roles and registry logins",
    .flags = ARGS_FLAGS({"config", 'c', "FILE", "Read this file (" CONFIG_PATH ")"},
                        {"log-file", 0, "FILE", "Append the log to this file, not to stderr"},
                        {"version", 0, NULL, "Print the version"}),
    .commands = ARGS_COMMANDS(&status_command, &version_command),
    .examples = "shed-host-agent\nshed-host-agent status",
    .run = run_agent,
};

int main(int argc, char **argv)
{
    // The Go agent's flags have one dash.
    autostrv strv_t words = {0};
    for (int i = 0; i < argc; i++) {
        bool is_long = str_starts(argv[i], "-config") || str_starts(argv[i], "-log-file") ||
                       str_equal(argv[i], "-json");
        strv_addf(&words, "%s%s", is_long ? "-" : "", argv[i]);
    }
    err_t err;
    autoargs args_t args = {0};
    if (args_parse(&args, &root, argc, words.items, &err) && args_run(&args, &err))
        return 0;
    fflush(stdout);
    fprintf(stderr, "Error: %s\n", err.text);
    return 1;
}
