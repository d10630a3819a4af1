#include "tests/unit/sshd/rig.h"

#include <poll.h>

#include "actors/runtime/runtime.h"
#include "base/file.h"
#include "base/json.h"
#include "base/sock.h"

enum {
    PATIENCE_SECONDS = 30
};

static server_config_t config;
static runtime_t *runtime;
static char *agent_path;
static int agent_listener = -1;

static void on_stuck_cancelled(void *request)
{
    request_fail(request, ERR_CANCELLED, "cancelled");
}

static void on_wake(UNUSED void *self, request_t *request, const msg_shed_wake_t *wake)
{
    autojson json_t *shed = json_object();
    json_put_string(shed, "name", wake->name);
    if (str_equal(wake->name, "stuck")) {
        request_progress(request, MSG(progress, .message = "Booting"));
        request_on_cancel(request, on_stuck_cancelled, request);
    } else if (str_equal(wake->name, "asleep")) {
        request_progress(request, MSG(progress, .message = "Booting"));
        request_progress(request, MSG(progress, .message = "Waiting"));
        json_put_string(shed, "landing_dir", "/home/shed/app");
        request_reply(request, MSG(shed_info, .shed = shed));
    } else if (str_equal(wake->name, "web")) {
        request_reply(request, MSG(shed_info, .shed = shed));
    } else {
        request_fail(request, ERR_SHED_NOT_FOUND, "shed '%s' not found\nsecond line", wake->name);
    }
}

static void on_exec(UNUSED void *self, request_t *request, const msg_guest_exec_t *exec)
{
    autoexec exec_request_t sent = {.working_dir = xstrdup(exec->working_dir),
                                    .tty = exec->tty,
                                    .rows = (uint16_t)exec->rows,
                                    .cols = (uint16_t)exec->cols};
    strv_extend(&sent.cmd, exec->argv);
    strv_extend(&sent.env, exec->env);
    autobuf buf_t frame = {0};
    err_t err;
    autoclose int fd = sock_connect_unix(agent_path, &err);
    if (fd >= 0 && exec_request_append(&frame, &sent, &err) && buf_write(&frame, fd) > 0)
        request_reply(request, MSG(guest_stream, .fd = fd_take(&fd)));
    else
        request_fail(request, ERR_CONNECT_FAILED, "no agent");
}

static void on_get(UNUSED void *self, request_t *request, UNUSED const msg_shed_get_t *get)
{
    autojson json_t *shed = json_pack("{s:s}", "status", "running");
    request_reply(request, MSG(shed_info, .shed = shed));
}

static void on_proxy(UNUSED void *self, request_t *request, const msg_guest_proxy_t *proxy)
{
    if (str_equal(proxy->command, "CONNECT 1") || str_equal(proxy->command, "CLAIM 0")) {
        request_fail(request, ERR_CONNECT_FAILED, "connection refused");
        return;
    }
    autobuf buf_t frame = {0};
    frame_append(&frame, FRAME_MESSAGE, proxy->command, strlen(proxy->command));
    const char *answer = str_equal(proxy->command, "LISTEN-UNIX") ? "/run/socket" : "4000";
    err_t err;
    autoclose int fd = sock_connect_unix(agent_path, &err);
    if (fd >= 0 && buf_write(&frame, fd) > 0)
        request_reply(request, MSG(guest_stream, .fd = fd_take(&fd), .answer = answer));
    else
        request_fail(request, ERR_CONNECT_FAILED, "no agent");
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(shed_wake, on_wake);
        ON(shed_get, on_get);
        ON(guest_exec, on_exec);
        ON(guest_proxy, on_proxy);
    default:
        return false;
    }
}

static void *create(actor_t *actor, UNUSED const void *arguments, UNUSED err_t *err)
{
    return actor;
}

static void destroy(UNUSED void *self)
{
}

static int free_port(void)
{
    err_t err;
    autoclose int fd = sock_listen_tcp("127.0.0.1", 0, &err);
    return sock_port(fd);
}

int rig_start(UNUSED void **state)
{
    return rig_start_with(NULL);
}

int rig_start_with(const sshd_deadlines_t *deadlines)
{
    static const actor_class_t stand_in = {.create = create, .handle = handle, .destroy = destroy};
    const actor_spec_t actors[] = {{ACTOR_SHEDS, &stand_in, NULL},
                                   {ACTOR_EDGE, &stand_in, NULL},
                                   {ACTOR_SSHD, &sshd_actor, deadlines}};
    signal(SIGPIPE, SIG_IGN);
    config = (server_config_t){.state_dir = unit_path(""),
                               .ssh_address = "127.0.0.1",
                               .ssh_port = free_port(),
                               .auth.max_tries = RIG_LOGIN_TRIES};
    config.key_dir = config.state_dir;
    strv_add(&config.term_mappings, "xterm-ghostty=xterm-256color");
    err_t err;
    agent_path = unit_path("agent.sock");
    agent_listener = sock_listen_unix(agent_path, &err);
    runtime = runtime_new(&config, actors, ARRAY_LEN(actors), &err);
    if (!runtime)
        print_error("%s\n", err.text);
    return runtime ? 0 : -1;
}

int rig_end(UNUSED void **state)
{
    runtime_destroy(&runtime);
    fd_close(&agent_listener);
    free_at(&agent_path);
    free_at(&config.state_dir);
    strv_free(&config.term_mappings);
    return 0;
}

int rig_port(void)
{
    return config.ssh_port;
}

ssh_session client_connect(const char *user)
{
    ssh_session client = ssh_new();
    ssh_options_set(client, SSH_OPTIONS_PROCESS_CONFIG, &(bool){false});
    ssh_options_set(client, SSH_OPTIONS_SSH_DIR, config.state_dir);
    ssh_options_set(client, SSH_OPTIONS_HOST, config.ssh_address);
    ssh_options_set(client, SSH_OPTIONS_PORT, &config.ssh_port);
    ssh_options_set(client, SSH_OPTIONS_USER, user);
    ssh_options_set(client, SSH_OPTIONS_NODELAY, &(int){1});
    ssh_options_set(client, SSH_OPTIONS_TIMEOUT, &(long){PATIENCE_SECONDS});
    assert_int_equal(ssh_connect(client), SSH_OK);
    return client;
}

ssh_session client_login(const char *user)
{
    ssh_session client = client_connect(user);
    assert_int_equal(ssh_userauth_none(client, NULL), SSH_AUTH_SUCCESS);
    return client;
}

ssh_channel client_open(ssh_session client)
{
    ssh_channel channel = ssh_channel_new(client);
    assert_int_equal(ssh_channel_open_session(channel), SSH_OK);
    return channel;
}

static size_t read_stream(ssh_channel channel, bool from_stderr, char *start, size_t size)
{
    size_t total = 0;
    char piece[64 * KIB];
    for (int count; (count = ssh_channel_read(channel, piece, sizeof piece, from_stderr)) > 0;) {
        size_t used = strlen(start);
        snprintf(start + used, size - used, "%.*s", count, piece);
        total += (size_t)count;
    }
    return total;
}

// Newer libssh releases deprecate the plain status for a call that 0.10 lacks.
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

outcome_t client_collect(ssh_channel channel)
{
    outcome_t outcome = {0};
    outcome.out_length = read_stream(channel, false, outcome.out, sizeof outcome.out);
    read_stream(channel, true, outcome.errors, sizeof outcome.errors);
    outcome.status = ssh_channel_get_exit_status(channel);
    return outcome;
}

void client_sync(ssh_session client)
{
    ssh_channel channel = ssh_channel_new(client);
    ssh_channel_open_session(channel);
    ssh_channel_free(channel);
}

static void await(int fd)
{
    assert_int_equal(poll(&(struct pollfd){fd, POLLIN, 0}, 1, PATIENCE_SECONDS * SECOND_MS), 1);
}

static agent_t accept_stream(void)
{
    await(agent_listener);
    agent_t agent = {.fd = sock_accept(agent_listener)};
    fd_set_nonblocking(agent.fd, false);
    return agent;
}

bool agent_is_called(void)
{
    return poll(&(struct pollfd){agent_listener, POLLIN, 0}, 1, 0) == 1;
}

agent_t agent_accept_proxy(const char *command)
{
    agent_t agent = accept_stream();
    frame_t frame = agent_receive(&agent);
    autofree char *sent = xstrndup(frame.payload, frame.length);
    assert_string_equal(sent, command);
    return agent;
}

agent_t agent_accept(void)
{
    agent_t agent = accept_stream();
    frame_t frame = agent_receive(&agent);
    assert_int_equal(frame.type, FRAME_EXEC_REQUEST);
    err_t err;
    assert_true(exec_request_decode(&frame, &agent.request, &err));
    return agent;
}

frame_t agent_receive(agent_t *agent)
{
    frame_t frame;
    while (frame_peek(&agent->in, &frame) != FRAME_READY) {
        await(agent->fd);
        if (buf_read(&agent->in, agent->fd, 64 * KIB) <= 0)
            return (frame_t){0};
    }
    frame_consume(&agent->in, &frame);
    return frame;
}

void agent_send(agent_t *agent, frame_type_t type, const char *text)
{
    autobuf buf_t frame = {0};
    frame_append(&frame, type, text, strlen(text));
    assert_true(fd_write_all(agent->fd, buf_data(&frame), buf_len(&frame)));
}

void agent_close(agent_t *agent)
{
    fd_close(&agent->fd);
    buf_free(&agent->in);
    exec_request_free(&agent->request);
}
