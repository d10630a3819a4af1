#include "cli/bus_command.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/env.h"
#include "base/json.h"
#include "base/os.h"
#include "base/proc.h"
#include "base/sock.h"
#include "base/strv.h"
#include "base/text.h"
#include "base/units.h"
#include "proto/json_scan.h"

#define OUTPUT_MAX MIB
#define REPLACEMENT_CHARACTER "\xEF\xBF\xBD"

enum {
    READ_BYTES = 64 * 1024,
    GRACE_MS = 1000, // from SIGTERM to SIGKILL
    TICK_MS = 20,    // on a kernel that cannot announce a child's exit
};

const bus_failure_t bus_stopping = {"SHUTTING_DOWN", "the listener is stopping"};

typedef struct {
    pid_t pid;
    int input, output, exited; // -1 once closed
    buf_t unsent, said;
} child_t;

PRINTF_LIKE(2, 3) static bus_failure_t failure(const char *code, const char *format, ...)
{
    bus_failure_t made = {.code = code};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(made.reason, sizeof made.reason, format, arguments);
    va_end(arguments);
    return made;
}

static void child_free(child_t *child)
{
    fd_close(&child->input);
    fd_close(&child->output);
    fd_close(&child->exited);
    buf_free(&child->unsent);
    buf_free(&child->said);
}

static void make_environment(const shed_envelope_t *message, strv_t *env)
{
    strv_addf(env, "SHED_NAME=%s", shed_envelope_shed_name(message));
    strv_addf(env, "SHED_NAMESPACE=%s", shed_envelope_namespace(message));
    strv_addf(env, "SHED_MESSAGE_ID=%s", shed_envelope_id(message));
    strv_addf(env, "SHED_MESSAGE_TYPE=%s", shed_envelope_type(message));
    env_inherit(env);
}

static bool start(child_t *child, const char *text, const shed_envelope_t *message, err_t *err)
{
    int in[2] = {-1, -1}, out[2] = {-1, -1};
    bool collect = shed_envelope_is_request(message);
    bool piped = pipe2(in, O_CLOEXEC) == 0 && (!collect || pipe2(out, O_CLOEXEC) == 0);
    autoclose int its_input = in[0], its_output = out[1];
    child->input = in[1];
    child->output = out[0];
    if (!piped)
        return err_errno(err, "cannot make a pipe");
    fd_set_nonblocking(child->input, true);
    if (collect)
        fd_set_nonblocking(child->output, true);

    autostrv strv_t env = {0};
    make_environment(message, &env);
    proc_spec_t spec = {.argv = STRINGS("/bin/sh", "-c", "--", text),
                        .env = strv_view(&env),
                        .input = its_input,
                        .output = collect ? its_output : STDOUT_FILENO,
                        .errors = STDERR_FILENO};
    child->pid = proc_spawn(&spec, err);
    if (child->pid < 0)
        return false;
    child->exited = os_process_watch(child->pid);
    buf_printf(&child->unsent, "%s\n", shed_envelope_payload(message));
    return true;
}

// It is left unreaped, so that its pid still names its process group.
static bool has_exited(const child_t *child)
{
    siginfo_t state = {0};
    return waitid(P_PID, (id_t)child->pid, &state, WEXITED | WNOHANG | WNOWAIT) != 0 ||
           state.si_pid != 0;
}

// Moves what can be moved without waiting. A command need not read its input.
static void pump(child_t *child)
{
    if (child->input >= 0) {
        ssize_t count = buf_write(&child->unsent, child->input);
        if (!buf_len(&child->unsent) || (count < 0 && !io_would_block(count)))
            fd_close(&child->input);
    }
    while (child->output >= 0 && buf_len(&child->said) <= OUTPUT_MAX) {
        ssize_t count = buf_read(&child->said, child->output, READ_BYTES);
        if (io_would_block(count))
            break;
        if (count <= 0)
            fd_close(&child->output);
    }
}

static int patience(const child_t *child, int64_t deadline_ms)
{
    int left = clock_ms_until(deadline_ms);
    return child->exited < 0 && left > TICK_MS ? TICK_MS : left;
}

// Follows it to its exit, not to the end of its output, which a background process may hold open.
static bus_failure_t follow(child_t *child, const bus_command_t *command, int64_t deadline_ms)
{
    for (;;) {
        bool exited = has_exited(child);
        pump(child);
        if (buf_len(&child->said) > OUTPUT_MAX)
            return failure("OUTPUT_TOO_LARGE", "the command printed more than %zu bytes",
                           OUTPUT_MAX);
        if (exited)
            return (bus_failure_t){0};
        if (clock_ms_until(deadline_ms) == 0) {
            quantity_t limit = duration_format(command->timeout_ms);
            return failure("COMMAND_TIMEOUT", "the command did not finish within %s", limit.text);
        }
        struct pollfd waits[] = {{command->cancel_fd, POLLIN, 0},
                                 {child->input, POLLOUT, 0},
                                 {child->output, POLLIN, 0},
                                 {child->exited, POLLIN, 0}};
        if (poll(waits, ARRAY_LEN(waits), patience(child, deadline_ms)) > 0 && waits[0].revents)
            return bus_stopping;
    }
}

static void end_group(child_t *child)
{
    kill(-child->pid, SIGTERM);
    int64_t deadline_ms = clock_steady_ms() + GRACE_MS;
    while (!has_exited(child) && clock_ms_until(deadline_ms) > 0)
        poll(&(struct pollfd){child->exited, POLLIN, 0}, 1, patience(child, deadline_ms));
    kill(-child->pid, SIGKILL);
}

// The output itself if it is JSON; otherwise a string of it, without its last newline.
static char *to_payload(const buf_t *output)
{
    const char *bytes = buf_data(output);
    size_t length = buf_len(output);
    err_t ignored;
    char *json = utf8_valid(bytes, length) ? json_scan_compact(bytes, length, &ignored) : NULL;
    if (json)
        return json;
    length -= length > 0 && bytes[length - 1] == '\n';
    autobuf buf_t text = {0};
    for (size_t at = 0, width; at < length; at += width ? width : 1) {
        width = utf8_width(bytes + at, length - at);
        if (width)
            buf_append(&text, bytes + at, width);
        else
            buf_puts(&text, REPLACEMENT_CHARACTER);
    }
    autojson json_t *string = json_stringn(buf_data(&text), buf_len(&text));
    return json_line(string);
}

bus_failure_t bus_command_run(const bus_command_t *command, const shed_envelope_t *message,
                              int64_t deadline_ms, char **payload)
{
    __attribute__((cleanup(child_free))) child_t child = {.input = -1, .output = -1, .exited = -1};
    err_t err;
    if (!start(&child, command->text, message, &err))
        return failure("COMMAND_FAILED", "%.150s", err.text);
    bus_failure_t cut_short = follow(&child, command, deadline_ms);
    if (cut_short.code)
        end_group(&child);
    int status = -1;
    while (waitpid(child.pid, &status, 0) < 0 && errno == EINTR)
        continue;
    if (cut_short.code)
        return cut_short;
    if (WIFSIGNALED(status))
        return failure("COMMAND_FAILED", "the command was killed by signal %d", WTERMSIG(status));
    if (status != 0)
        return failure("COMMAND_FAILED", "the command failed with status %d", WEXITSTATUS(status));
    if (shed_envelope_is_request(message))
        *payload = to_payload(&child.said);
    return (bus_failure_t){0};
}
