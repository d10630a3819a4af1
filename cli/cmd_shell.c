// Commands that run something in a shed: console, exec and attach.
#include <unistd.h>

#include "base/text.h"
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/ssh.h"
#include "proto/names.h"
#include "proto/tmux.h"

static bool between_terminals(void)
{
    return isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
}

// `command` is for the guest's shell; with NULL, ssh asks for a login shell.
static bool log_in(const args_t *args, bool terminal, const char *command, err_t *err)
{
    const char *name = args_operand(args, 0);
    const client_server_t *server = locate_shed_for_ssh(args->context, name, err);
    autostrv strv_t argv = {0};
    if (!server || !ssh_command(server, name, terminal, &argv, err))
        return false;
    if (command)
        strv_add(&argv, command);
    return ssh_become(&argv, err);
}

static bool run_console(const args_t *args, err_t *err)
{
    return log_in(args, between_terminals(), NULL, err);
}

const args_command_t console_command = {
    .name = "console",
    .operands = "SHED",
    .summary = "Open a login shell in a shed",
    .details = "A stopped shed is started first. Leaving the shell leaves the shed running.",
    .examples = "shed console demo",
    .run = run_console,
};

static bool run_exec(const args_t *args, err_t *err)
{
    const char *session = args_value(args, "session");
    if (session && !name_check_session(session, err))
        return false;
    // The guest's shell splits the line again. What is typed into a session is typed as it is.
    autostrv strv_t words = {0};
    for (size_t i = 1; i < args->operands.count; i++) {
        autofree char *quoted = text_shell_quote(args_operand(args, i));
        strv_add(&words, session ? args_operand(args, i) : quoted);
    }
    autofree char *line = strv_join(&words, " ");
    if (!session)
        return log_in(args, between_terminals(), line, err);
    autofree char *command = tmux_type_command(args_operand(args, 0), session, line);
    return log_in(args, false, command, err);
}

const args_command_t exec_command = {
    .name = "exec",
    .operands = "SHED COMMAND...",
    .verbatim_tail = true,
    .summary = "Run a command in a shed",
    .details = "The command gets its arguments exactly as given, flags included, and shed exits\n"
               "with its status. For pipes and variables, run a shell. A stopped shed is started\n"
               "first.\n\n"
               "With --session the words are joined by spaces and typed there, followed by Enter.\n"
               "shed does not wait for them, and their output stays in the session.",
    .flags = ARGS_FLAGS({"session", 'S', "SESSION", "Type the command into this tmux session"}),
    .examples = "shed exec demo uname -a\n"
                "shed exec demo bash -c 'ls ~ | wc -l'\n"
                "tar -c src | shed exec demo tar -x\n"
                "shed exec demo -S build 'make && make test'",
    .run = run_exec,
};

static bool run_attach(const args_t *args, err_t *err)
{
    const char *shed = args_operand(args, 0), *session = args_value(args, "session");
    session = session ? session : TMUX_DEFAULT_SESSION;
    if (!name_check_shed(shed, err) || !name_check_session(session, err))
        return false;
    if (!isatty(STDIN_FILENO))
        return err_set(err,
                       "attach needs a terminal\nFrom a script, make a session with 'shed exec %s "
                       "tmux new -d -s %s', and type into it with 'shed exec --session'.",
                       shed, session);
    autofree char *command = tmux_attach_command(shed, session, args_count(args, "new"));
    return log_in(args, true, command, err);
}

const args_command_t attach_command = {
    .name = "attach",
    .operands = "SHED",
    .summary = "Open a tmux session that outlasts the connection",
    .details = "The session is made if it is missing, and a stopped shed is started first. Ctrl-B\n"
               "then D detaches; the session runs on until it is killed or the shed stops.",
    .flags = ARGS_FLAGS(
        {"session", 'S', "SESSION", "The session's name (default '" TMUX_DEFAULT_SESSION "')"},
        {"new", 0, NULL, "Fail if the session exists"}),
    .examples = "shed attach demo\n"
                "shed attach demo -S build --new",
    .run = run_attach,
};
