// A session gathers requests until one names what to run. It then wakes the shed, asks the edge
// for a stream to its agent, and translates between the channel and the agent's frames.
#include "actors/sshd/session.h"

#include "actors/sshd/launch.h"
#include "actors/sshd/listeners.h"
#include "base/json.h"
#include "base/text.h"
#include "proto/agentproto.h"
#include "proto/mounts.h"
#include "proto/names.h"

// The replacements are callbacks, and with those no reply on the connection can be deferred.
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

#define EXEC_TIMEOUT_MS MINUTE_MS
// More than can be under way when the agent hears that stdout is closed. Beyond it, that news is
// stuck behind unread input, at an agent that does not pace its input.
#define UNREAD_OUTPUT_MAX (4 * MIB)
#define CLOGGED_SECONDS 0.5
#define UNPACED_INPUT_MAX (64 * KIB) // which the agent takes whether the command reads or not

enum {
    STATUS_FAILED = 1,    // ours, when there is none from the command
    STATUS_UNKNOWN = 255, // for a code that no process can exit with
    HANG_UP_SECONDS = 2,  // for a command to end by itself, once its client seems gone
    AT_ONCE_MS = 1000,    // between the packets that one event at the client causes
};

typedef struct {
    const login_t *login;
    pump_t *pump;
    launch_t launch;
    ask_t *ask;
    bool started, announced;
    bool wants_auth_agent, awaits_auth_socket;
    char *workspace;

    // What the agent is still to be told. Repeats merge, so a flood takes no memory.
    bool resized;
    uint32_t signals; // a bit for each number
    bool sent_stdin_eof, sent_stdout_closed;

    // Input is sent only while the agent has room, so that nothing else gets stuck behind it.
    size_t unpaced_input;
    bool asked_for_pacing, paced;
    int64_t input_room;
    ev_timer clog;
    bool clogged;

    bool had_output, had_eof; // as of the last step
    bool stdout_closed, abandoned;
    size_t unread_output;   // since then
    int64_t reader_left_ms; // from when a close would mean only that; 0 for never
    ev_timer hang_up;

    buf_t from_agent;
    frame_stream_t frames;
} session_t;

// Writes a line on the client's stderr, which with a terminal is in raw mode.
static void say(session_t *self, const char *text)
{
    autofree char *clean = text_clean(text, strlen(text), TEXT_LINES);
    const char *newline = self->launch.tty ? "\r\n" : "\n";
    buf_t *out = pump_to_client(self->pump, true);
    for (char *rest = text_trim(clean); rest;)
        buf_printf(out, "%s%s", strsep(&rest, "\n"), newline);
    transport_wake(self->login->transport);
}

// Closing the agent's stream hangs up a command that still runs.
static void finish(session_t *self, int exit_status)
{
    ask_cancel(&self->ask);
    ev_timer_stop(actor_loop(self->login->worker), &self->hang_up);
    pump_finish(self->pump, exit_status);
}

PRINTF_LIKE(2, 3) static void fail(session_t *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *cause = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *line = xasprintf("Error: %s", cause);
    say(self, line);
    finish(self, STATUS_FAILED);
}

static void on_stream(void *context, msg_t *reply, const err_t *err)
{
    session_t *self = context;
    self->ask = NULL;
    if (reply)
        pump_attach(self->pump, &MSG_AS(guest_stream, reply)->fd);
    else
        fail(self, "%s", err->text);
}

static void add_own_variables(session_t *self)
{
    strv_t *env = &self->launch.env;
    const endpoint_t *client = transport_client(self->login->transport);
    const endpoint_t *server = transport_server(self->login->transport);
    strv_addf(env, "SSH_CLIENT=%s %s %s", client->address, client->port, server->port);
    strv_addf(env, "SSH_CONNECTION=%s %s %s %s", client->address, client->port, server->address,
              server->port);
}

static void execute(session_t *self)
{
    add_own_variables(self);
    const launch_t *launch = &self->launch;
    self->resized = false;
    self->ask =
        actor_ask(self->login->worker, ACTOR_EDGE,
                  MSG(guest_exec, .name = self->login->shed, .argv = strv_view(&launch->argv),
                      .env = strv_view(&launch->env), .working_dir = self->workspace,
                      .tty = launch->tty, .rows = launch->rows, .cols = launch->cols),
                  EXEC_TIMEOUT_MS, on_stream, self);
}

static void execute_with_auth_socket(session_t *self)
{
    const char *path;
    if (!listeners_auth_socket(self->login->listeners, &path))
        return;
    self->awaits_auth_socket = false;
    if (path)
        strv_addf(&self->launch.env, "SSH_AUTH_SOCK=%s", path);
    else
        say(self, "Warning: cannot make a socket in the shed for your SSH agent; going on without");
    execute(self);
}

static void on_awake(void *context, msg_t *reply, const err_t *err)
{
    session_t *self = context;
    self->ask = NULL;
    if (self->announced)
        login_audit_start(self->login, reply ? NULL : err);
    if (!reply) {
        fail(self, "%s", err->text);
        return;
    }
    const json_t *shed = MSG_AS(shed_info, reply)->shed;
    const char *landing_dir = json_get_string(shed, "landing_dir");
    self->workspace = xstrdup(str_empty(landing_dir) ? GUEST_HOME : landing_dir);
    mounts_add_variables(shed, &self->launch.env);
    if (self->wants_auth_agent) {
        self->awaits_auth_socket = true;
        listeners_want_auth_socket(self->login->listeners);
        execute_with_auth_socket(self);
    } else {
        execute(self);
    }
}

static void on_waking(void *context, msg_t *progress)
{
    session_t *self = context;
    if (progress->type == MSG_progress && MSG_AS(progress, progress)->warning) {
        autofree char *warning = xasprintf("Warning: %s", MSG_AS(progress, progress)->message);
        say(self, warning);
    }
    if (self->announced)
        return;
    self->announced = true;
    autofree char *line = xasprintf("Starting shed '%s'...", self->login->shed);
    say(self, line);
}

// The request is granted whatever follows, because only stderr can say what went wrong.
static bool start(session_t *self)
{
    self->started = true;
    err_t err;
    if (!name_check_shed(self->login->shed, &err)) {
        fail(self, "%s (the SSH user name is the shed's name)", err.text);
        return true;
    }
    self->ask =
        actor_ask(self->login->worker, ACTOR_SHEDS, MSG(shed_wake, .name = self->login->shed),
                  TIMEOUT_HOOKS_MS, on_awake, self);
    ask_on_progress(self->ask, on_waking);
    return true;
}

static bool resize(session_t *self, ssh_message request)
{
    if (!self->launch.tty)
        return false;
    launch_set_size(&self->launch, ssh_message_channel_request_pty_height(request),
                    ssh_message_channel_request_pty_width(request));
    self->resized = true;
    return true;
}

static bool take_setup_request(session_t *self, ssh_message request)
{
    launch_t *launch = &self->launch;
    switch (ssh_message_subtype(request)) {
    case SSH_CHANNEL_REQUEST_PTY:
        return launch_set_terminal(launch, ssh_message_channel_request_pty_term(request),
                                   &actor_config(self->login->worker)->term_mappings) &&
               resize(self, request);
    case SSH_CHANNEL_REQUEST_ENV:
        return launch_set_variable(launch, ssh_message_channel_request_env_name(request),
                                   ssh_message_channel_request_env_value(request));
    case SSH_CHANNEL_REQUEST_SHELL:
        return start(self);
    case SSH_CHANNEL_REQUEST_EXEC:
        launch_set_command(launch, ssh_message_channel_request_command(request));
        return start(self);
    case SSH_CHANNEL_REQUEST_SUBSYSTEM:
        return launch_set_subsystem(launch, ssh_message_channel_request_subsystem(request)) &&
               start(self);
    default:
        return false;
    }
}

// libssh does not reveal the name of a request that it does not know. The only such one that
// OpenSSH sends without a terminal is eow@openssh.com: it can no longer write its stdout.
static bool is_end_of_write(const session_t *self, ssh_message request)
{
    return ssh_message_subtype(request) == SSH_CHANNEL_REQUEST_UNKNOWN && !self->launch.tty &&
           transport_client_is_openssh(self->login->transport);
}

// OpenSSH closes the channel once its stdin and its stdout have both ended, as in
// `ssh -n NAME make | head`, and still awaits the status. A ControlMaster whose client was killed
// says the same, except that it ends both at once, and needs no output to notice.
static void note_end_of_write(session_t *self)
{
    self->stdout_closed = true;
    if (self->had_output)
        self->reader_left_ms = clock_steady_ms() + (self->had_eof ? 0 : AT_ONCE_MS);
}

static bool on_request(void *owner, ssh_message request)
{
    session_t *self = owner;
    if (ssh_message_subtype(request) == SSH_CHANNEL_REQUEST_WINDOW_CHANGE)
        return resize(self, request);
    if (!self->started)
        return take_setup_request(self, request);
    if (!is_end_of_write(self, request))
        return false;
    note_end_of_write(self);
    return true;
}

static void on_signal(void *owner, const char *name)
{
    session_t *self = owner;
    int number = launch_signal_number(name);
    if (number)
        self->signals |= 1U << number;
}

static void on_auth_agent(void *owner)
{
    session_t *self = owner;
    self->wants_auth_agent = true;
}

static void frame_data(session_t *self, buf_t *out)
{
    size_t length = pump_waiting(self->pump);
    if (length == 0 || (self->paced && self->input_room <= 0 && !self->clogged))
        return;
    if (!self->asked_for_pacing && self->unpaced_input + length > UNPACED_INPUT_MAX) {
        frame_append(out, FRAME_INPUT_ROOM, NULL, 0);
        self->asked_for_pacing = true;
    }
    if (self->asked_for_pacing)
        self->input_room -= (int64_t)length;
    else
        self->unpaced_input += length;
    frame_write_header(buf_reserve(out, FRAME_HEADER_SIZE + length), FRAME_DATA, length);
    buf_commit(out, FRAME_HEADER_SIZE);
    pump_pull(self->pump, out);
}

static void frame_input(session_t *self, buf_t *out)
{
    if (self->resized)
        resize_append(out, self->launch.rows, self->launch.cols);
    if (self->stdout_closed && !self->sent_stdout_closed)
        frame_append(out, FRAME_STDOUT_CLOSED, NULL, 0);
    self->resized = false;
    self->sent_stdout_closed = self->stdout_closed;
    for (int number = 0; self->signals; number++, self->signals >>= 1)
        if (self->signals & 1)
            signal_append(out, number);

    frame_data(self, out);
    if (pump_input_ended(self->pump) && !self->sent_stdin_eof) {
        frame_append(out, FRAME_STDIN_EOF, NULL, 0);
        self->sent_stdin_eof = true;
    }
}

static void fail_garbled(session_t *self)
{
    fail(self, "the agent of shed '%s' sent a malformed frame; restart the shed",
         self->login->shed);
}

static void take_exit_code(session_t *self, const frame_t *frame)
{
    int code;
    if (exit_code_decode(frame, &code))
        finish(self, code >= 0 && code <= UINT8_MAX ? code : STATUS_UNKNOWN);
    else
        fail_garbled(self);
}

// Consecutive frames join in the pump's buffers, so that small ones do not make small packets.
static void take_frames(session_t *self)
{
    frame_t frame;
    frame_status_t status;
    while ((status = frame_next(&self->frames, &self->from_agent, &frame)) == FRAME_READY) {
        if (frame.type == FRAME_DATA && self->stdout_closed) {
            self->unread_output += frame.length;
        } else if (frame.type == FRAME_DATA || frame.type == FRAME_STDERR) {
            buf_append(pump_to_client(self->pump, frame.type == FRAME_STDERR), frame.payload,
                       frame.length);
            self->had_output |= frame.type == FRAME_DATA && frame.length > 0;
        } else if (frame.type == FRAME_INPUT_ROOM) {
            self->paced = true;
            self->input_room += INPUT_ROOM_BYTES;
        } else if (frame.type == FRAME_OUTPUT_EOF) {
            pump_end_output(self->pump);
        } else if (frame.type == FRAME_EXIT_CODE) {
            take_exit_code(self, &frame);
            return;
        }
    }
    if (status == FRAME_TOO_LARGE || buf_len(&self->from_agent) > CONTROL_FRAME_MAX)
        fail_garbled(self);
    else if (self->unread_output > UNREAD_OUTPUT_MAX)
        finish(self, PUMP_NO_STATUS);
}

static void on_hang_up(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    finish(timer->data, PUMP_NO_STATUS);
}

static void on_clogged(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    session_t *self = timer->data;
    self->clogged = true;
    transport_wake(self->login->transport);
}

// Grants of room come behind output. While the client takes none, its input goes on without them.
static void watch_for_clog(session_t *self)
{
    struct ev_loop *loop = actor_loop(self->login->worker);
    if (pump_output_sent(self->pump)) {
        ev_timer_stop(loop, &self->clog);
        self->clogged = false;
    } else if (self->paced && !self->clogged && !ev_is_active(&self->clog)) {
        ev_timer_set(&self->clog, CLOGGED_SECONDS, 0);
        ev_timer_start(loop, &self->clog);
    }
}

static void take_early_close(session_t *self)
{
    self->abandoned = self->stdout_closed = true;
    if (!self->started || self->launch.tty)
        finish(self, PUMP_NO_STATUS);
    else if (!self->reader_left_ms || clock_steady_ms() < self->reader_left_ms)
        ev_timer_start(actor_loop(self->login->worker), &self->hang_up);
}

static void step(void *owner)
{
    session_t *self = owner;
    self->had_eof = pump_got_eof(self->pump);
    if (pump_abandoned(self->pump) && !self->abandoned) {
        take_early_close(self);
        transport_wake(self->login->transport);
        return;
    }
    if (self->awaits_auth_socket)
        execute_with_auth_socket(self);
    watch_for_clog(self);
    if (pump_read(self->pump, &self->from_agent))
        take_frames(self);
    else
        fail(self, "shed '%s' stopped, or its agent did, before the command ended",
             self->login->shed);
    buf_t *to_agent = pump_to_fd(self->pump);
    if (to_agent)
        frame_input(self, to_agent);
}

static void destroy(void *owner)
{
    session_t *self = owner;
    ask_cancel(&self->ask);
    ev_timer_stop(actor_loop(self->login->worker), &self->hang_up);
    ev_timer_stop(actor_loop(self->login->worker), &self->clog);
    launch_free(&self->launch);
    buf_free(&self->from_agent);
    free(self->workspace);
    free(self);
}

pump_t *session_open(const login_t *login, ssh_channel channel)
{
    static const pump_class_t class = {.step = step,
                                       .destroy = destroy,
                                       .request = on_request,
                                       .signal = on_signal,
                                       .auth_agent = on_auth_agent};
    session_t *self = xcalloc(1, sizeof *self);
    self->login = login;
    ev_timer_init(&self->hang_up, on_hang_up, HANG_UP_SECONDS, 0);
    ev_init(&self->clog, on_clogged);
    self->hang_up.data = self->clog.data = self;
    self->pump = pump_new(login->transport, &class, self);
    pump_bind(self->pump, channel);
    return self->pump;
}
