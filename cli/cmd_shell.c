// Commands that run something in a shed: console and exec.
#include <unistd.h>

#include "base/text.h"
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/ssh.h"

// The operands after the shed's name are the command; with none, ssh asks for a login shell.
static bool run_shell(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    const client_server_t *server = locate_shed_for_ssh(args->context, name, err);
    bool terminal = isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
    autostrv strv_t argv = {0};
    if (!server || !ssh_command(server, name, terminal, &argv, err))
        return false;
    // ssh joins the words with spaces, and a shell in the guest splits them again.
    for (size_t i = 1; i < args->operands.count; i++) {
        autofree char *word = text_shell_quote(args_operand(args, i));
        strv_add(&argv, word);
    }
    return ssh_become(&argv, err);
}

const args_command_t console_command = {
    .name = "console",
    .operands = "SHED",
    .summary = "Open a login shell in a shed",
    .details = "A stopped shed is started first. Leaving the shell leaves the shed running.",
    .examples = "shed console demo",
    .run = run_shell,
};

const args_command_t exec_command = {
    .name = "exec",
    .operands = "SHED COMMAND...",
    .verbatim_tail = true,
    .summary = "Run a command in a shed",
    .details = "The command gets its arguments exactly as given, flags included, and shed exits\n"
               "with its status. For pipes and variables, run a shell. A stopped shed is started\n"
               "first.",
    .examples = "shed exec demo uname -a\n"
                "shed exec demo bash -c 'ls ~ | wc -l'\n"
                "tar -c src | shed exec demo tar -x",
    .run = run_shell,
};
