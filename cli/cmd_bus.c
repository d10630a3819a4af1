// The bus command: a listener for shell users, built on the SDK.
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/bus_jobs.h"
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/secure.h"
#include "extensions/sdk/entry.h"
#include "proto/bus.h"
#include "proto/errors.h"

enum {
    DEFAULT_JOBS = 16,
    JOBS_MAX = 128,
    // Under a guest's usual 30 s, so that it hears why its request failed.
    DEFAULT_TIMEOUT_MS = 25 * SECOND_MS,
};

typedef struct {
    const client_server_t *server;
    const char *namespace;
    const char *command; // NULL to print instead
    int64_t job_limit, timeout_ms;
    shed_host_t *host;
    bus_jobs_t *jobs;
    bool troubled; // the present outage has been reported
    bool denied;   // a token, since it was last connected
} session_t;

// Global for the signal handler.
static shed_listener_t *listener;
static const int stop_signals[] = {SIGINT, SIGTERM, SIGHUP};

static void on_signal(UNUSED int number)
{
    shed_listener_stop(listener);
}

// The first signal stops in good order and a second at once. One that nohup ignores stays ignored.
static void handle_signals(void (*handler)(int))
{
    struct sigaction usual, once = {.sa_handler = handler, .sa_flags = SA_RESETHAND | SA_RESTART};
    for (size_t i = 0; i < ARRAY_LEN(stop_signals); i++)
        if (sigaction(stop_signals[i], NULL, &usual) == 0 && usual.sa_handler != SIG_IGN)
            sigaction(stop_signals[i], &once, NULL);
}

// A pipe gets the exact text. A terminal does not, as JSON allows some control characters.
static void print(const shed_envelope_t *message)
{
    const char *json = shed_envelope_json(message);
    autofree char *clean =
        isatty(STDOUT_FILENO) ? text_clean(json, strlen(json), TEXT_ONE_LINE) : NULL;
    if (puts(clean ? clean : json) < 0 || fflush(stdout) != 0)
        shed_listener_stop(listener);
}

static void on_message(void *context, const shed_envelope_t *message)
{
    session_t *session = context;
    if (shed_envelope_is_ping(message))
        shed_host_respond(session->host, message, SHED_PING_RESPONSE, NULL);
    else if (session->jobs)
        bus_jobs_add(session->jobs, message);
    if (!session->jobs)
        print(message);
}

static void on_state(void *context, shed_listener_state_t state, const shed_error_t *problem)
{
    session_t *session = context;
    if (state == SHED_LISTENER_CONNECTED && problem) {
        out_warn("%s", shed_error_message(problem));
    } else if (state == SHED_LISTENER_CONNECTED) {
        session->troubled = session->denied = false;
        if (!out_is_json())
            fprintf(stderr, "Listening to '%s'\n", session->namespace);
    } else if (state == SHED_LISTENER_RECONNECTING && !session->denied &&
               str_equal(shed_error_code(problem), SHED_ERROR_NO_TOKEN)) {
        // Unlike an outage, this does not end by itself.
        session->troubled = session->denied = true;
        out_warn("%s; trying again until it is added", shed_error_message(problem));
    } else if (state == SHED_LISTENER_RECONNECTING && session->troubled) {
        out_verbose("%s", shed_error_message(problem));
    } else if (state == SHED_LISTENER_RECONNECTING) {
        session->troubled = true;
        out_warn("%s; trying again until it answers", shed_error_message(problem));
    }
}

static bool read_flags(const args_t *args, session_t *session, err_t *err)
{
    const char *timeout = args_value(args, "timeout");
    session->command = args_value(args, "exec");
    if (session->command && !*session->command)
        return err_set(err, "--exec needs a command");
    if (!session->command && (timeout || args_value(args, "jobs")))
        return err_set(err, "--jobs and --timeout apply to a command; add --exec COMMAND");
    if (timeout && (!duration_parse(timeout, &session->timeout_ms) || session->timeout_ms == 0 ||
                    session->timeout_ms > PUBLISH_TIMEOUT_MAX_MS))
        return err_set(err, "invalid --timeout '%s': use a duration of at most 1h, such as 90s",
                       timeout);
    return args_int(args, "jobs", 1, JOBS_MAX, &session->job_limit, err);
}

static bool explain(const session_t *session, shed_error_t *error, err_t *err)
{
    if (shed_error_status(error) == STATUS_UNAUTHORIZED)
        secure_explain_refusal(session->server, err);
    else if (str_equal(shed_error_code(error), SHED_ERROR_UNTRUSTED))
        secure_explain(session->server, HTTP_UNTRUSTED, shed_error_message(error), err);
    else
        err_code(err, error_from_name(shed_error_code(error)), "cannot listen on server '%s': %s",
                 session->server->name, shed_error_message(error));
    shed_error_free(error);
    return false;
}

static bool serve(session_t *session, err_t *err)
{
    if (session->command) {
        // A command may leave its input unread, and we need its status.
        signal(SIGPIPE, SIG_IGN);
        signal(SIGCHLD, SIG_DFL);
        session->jobs = bus_jobs_new(session->host, session->command, (int)session->job_limit,
                                     session->timeout_ms, err);
        if (!session->jobs)
            return false;
    }
    shed_error_t *error = NULL;
    shed_listener_set_state_handler(listener, on_state, session);
    handle_signals(on_signal);
    bool stopped = shed_listener_run(listener, on_message, session, &error);
    bus_jobs_destroy(&session->jobs);
    handle_signals(SIG_DFL);
    return stopped || explain(session, error, err);
}

static bool run_listen(const args_t *args, err_t *err)
{
    session_t session = {.namespace = args_operand(args, 0),
                         .job_limit = DEFAULT_JOBS,
                         .timeout_ms = DEFAULT_TIMEOUT_MS};
    if (!read_flags(args, &session, err) || !(session.server = locate_server(args->context, err)))
        return false;
    if (!secure_check(session.server, err))
        return false;
    shed_error_t *error = NULL;
    session.host = host_from_entry(session.server, &error);
    listener = session.host ? shed_listener_new(session.host, session.namespace, &error) : NULL;
    bool done = listener ? serve(&session, err) : explain(&session, error, err);
    shed_listener_free(listener);
    shed_host_free(session.host);
    return done;
}

static const args_command_t listen_command = {
    .name = "listen",
    .operands = "NAMESPACE",
    .summary = "Print or answer the messages that sheds publish",
    .details = "Prints each message as a line of JSON, or runs a command for it. The command gets\n"
               "the payload on stdin, and SHED_NAME, SHED_NAMESPACE, SHED_MESSAGE_ID and\n"
               "SHED_MESSAGE_TYPE in its environment. What it prints answers a request: as JSON\n"
               "if it is JSON, otherwise as a string.",
    .flags = ARGS_FLAGS({"exec", 0, "COMMAND", "Run this with sh -c for each message"},
                        {"jobs", 'j', "N", "Requests that run at once for each shed (default 16)"},
                        {"timeout", 0, "DURATION", "Time allowed for each message (default 25s)"}),
    .examples = "shed bus listen builds\n"
                "shed bus listen hello --exec 'echo \"Hello, $SHED_NAME\"'",
    .run = run_listen,
};

const args_command_t bus_command = {
    .name = "bus",
    .summary = "Receive messages from programs in sheds",
    .commands = ARGS_COMMANDS(&listen_command),
    .examples = "shed bus listen builds",
};
