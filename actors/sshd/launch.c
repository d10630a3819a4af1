#include "actors/sshd/launch.h"

#include <string.h>

// Distributions disagree on where the server lives.
static const char sftp_script[] =
    "for folder in /usr/lib/openssh /usr/libexec/openssh /usr/lib/ssh /usr/libexec; do\n"
    "    test -x $folder/sftp-server && exec $folder/sftp-server\n"
    "done\n"
    "echo 'Error: this shed has no sftp-server; install it, or use scp -O' >&2\n"
    "exit 127\n";

void launch_free(launch_t *launch)
{
    strv_free(&launch->argv);
    strv_free(&launch->env);
}

void launch_set_command(launch_t *launch, const char *command)
{
    strv_extend(&launch->argv, STRINGS("bash", "-lc", command));
}

bool launch_set_subsystem(launch_t *launch, const char *name)
{
    if (!str_equal(name, "sftp"))
        return false;
    // No login shell, since whatever a profile prints would corrupt the stream.
    strv_extend(&launch->argv, STRINGS("/bin/sh", "-c", sftp_script));
    return true;
}

static bool names_locale(const char *name)
{
    return str_equal(name, "LANG") ||
           (str_starts(name, "LC_") &&
            strspn(name, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_") ==
                strlen(name));
}

bool launch_set_variable(launch_t *launch, const char *name, const char *value)
{
    if (!names_locale(name) || launch->env.count >= LAUNCH_VARIABLES_MAX ||
        strlen(name) + strlen(value) > LAUNCH_TEXT_MAX)
        return false;
    strv_addf(&launch->env, "%s=%s", name, value);
    return true;
}

static const char *map_terminal(const char *term, const strv_t *mappings)
{
    autofree char *prefix = xasprintf("%s=", term);
    for (size_t i = 0; i < mappings->count; i++)
        if (str_starts(mappings->items[i], prefix))
            return mappings->items[i] + strlen(prefix);
    return term;
}

bool launch_set_terminal(launch_t *launch, const char *term, const strv_t *mappings)
{
    if (launch->tty || strlen(term) > LAUNCH_TEXT_MAX)
        return false;
    launch->tty = true;
    if (!str_empty(term))
        strv_addf(&launch->env, "TERM=%s", map_terminal(term, mappings));
    return true;
}

// On the wire it is unsigned, so a negative one is huge.
static uint16_t clamp_size(int size)
{
    return size < 0 || size > UINT16_MAX ? UINT16_MAX : (uint16_t)size;
}

void launch_set_size(launch_t *launch, int rows, int cols)
{
    launch->rows = clamp_size(rows);
    launch->cols = clamp_size(cols);
}

int launch_signal_number(const char *name)
{
    // RFC 4254's names, by Linux's numbers whatever the host's are.
    static const char *const names[] = {
        [1] = "HUP",   [2] = "INT",   [3] = "QUIT",  [4] = "ILL",   [6] = "ABRT",
        [8] = "FPE",   [9] = "KILL",  [10] = "USR1", [11] = "SEGV", [12] = "USR2",
        [13] = "PIPE", [14] = "ALRM", [15] = "TERM",
    };
    for (size_t number = 1; number < ARRAY_LEN(names); number++)
        if (str_equal(names[number], name))
            return (int)number;
    return 0;
}
