// `shed-server install` and `uninstall`: the systemd service, for a server that no package brought.
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "actors/commands.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/os.h"
#include "base/proc.h"
#include "base/text.h"
#include "service_unit.h"

#define SERVICE "shed-server.service"
#define UNIT_FILE "/etc/systemd/system/" SERVICE
#define HEADING                                                                                    \
    "# Written by `shed-server install`. Make changes with `systemctl edit shed-server`.\n"
#define PROGRAM "@program@"
#define FLAGS "@flags@"
#define SYSTEMCTL_MS (2 * MINUTE_MS)

// Appends one word of a command line, as systemd.service(5) quotes it.
static bool put_word(buf_t *line, const char *word, bool is_program, err_t *err)
{
    autofree char *clean = text_clean(word, strlen(word), TEXT_ONE_LINE);
    if (!str_equal(word, clean) || (is_program && strpbrk(word, "\"'\\$")))
        return err_set(err, "systemd cannot take the path %s; move it to a plainer one", clean);
    buf_puts(line, "\"");
    for (; *word; word++) {
        if (strchr("\"\\", *word))
            buf_puts(line, "\\");
        else if (strchr("%$", *word))
            buf_append(line, word, 1);
        buf_append(line, word, 1);
    }
    buf_puts(line, "\"");
    return true;
}

// The service reads the file that was found now, whatever its own working directory and HOME.
static char *unit_text(const server_config_t *config, err_t *err)
{
    autofree char *self = os_self_path();
    autobuf buf_t program = {0}, flags = {0}, text = {0};
    buf_puts(&flags, config->path ? " --config " : "");
    if (!put_word(&program, self, true, err) ||
        (config->path && !put_word(&flags, config->path, false, err)))
        return NULL;
    buf_puts(&text, HEADING);
    for (const char *at = service_unit; *at;) {
        if (str_starts(at, PROGRAM)) {
            buf_append(&text, buf_data(&program), buf_len(&program));
            at += strlen(PROGRAM);
        } else if (str_starts(at, FLAGS)) {
            buf_append(&text, buf_data(&flags), buf_len(&flags));
            at += strlen(FLAGS);
        } else {
            buf_append(&text, at++, 1);
        }
    }
    return buf_take(&text);
}

static bool check_host(const char *command, err_t *err)
{
    if (!path_exists("/run/systemd/system"))
        return err_set(err, "this machine does not run systemd; have its own service manager run "
                            "'shed-server serve'");
    return geteuid() == 0 || err_set(err, "this takes root; run: sudo shed-server %s", command);
}

static bool systemctl(const char *verb, const char *unit, err_t *err)
{
    return proc_run(&(proc_spec_t){.argv = STRINGS("systemctl", verb, unit)},
                    &(proc_watch_t){.timeout_ms = SYSTEMCTL_MS}, err);
}

// A unit that someone else wrote, such as the Go shed, may hold settings that they want back.
static bool keep_other_unit(err_t *err)
{
    autobuf buf_t present = {0};
    if (!file_read(UNIT_FILE, MIB, &present, &(err_t){0}) || !buf_len(&present) ||
        str_starts(buf_data(&present), HEADING))
        return true;
    if (!file_replace(UNIT_FILE ".old", buf_data(&present), buf_len(&present), 0600, err))
        return false;
    puts("The earlier unit is kept as " UNIT_FILE ".old");
    return true;
}

static bool run_install(const args_t *args, err_t *err)
{
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    autofree char *text = config ? unit_text(config, err) : NULL;
    if (!text)
        return false;
    if (args_count(args, "dry-run")) {
        fputs(text, stdout);
        return true;
    }
    if (!check_host("install", err) || !keep_other_unit(err) ||
        !file_replace(UNIT_FILE, text, strlen(text), 0644, err) ||
        !systemctl("daemon-reload", NULL, err) || !systemctl("enable", SERVICE, err))
        return false;
    puts("Installed " UNIT_FILE ", which starts at each boot.\n"
         "To start it now, run: systemctl restart shed-server");
    return true;
}

static bool run_uninstall(UNUSED const args_t *args, err_t *err)
{
    if (!check_host("uninstall", err))
        return false;
    if (!path_exists(UNIT_FILE)) {
        puts("There is no " UNIT_FILE ". To turn off a package's service, run:\n"
             "systemctl disable --now shed-server");
        return true;
    }
    if (!systemctl("stop", SERVICE, err) || !systemctl("disable", SERVICE, err) ||
        !keep_other_unit(err) || !tree_remove(UNIT_FILE, err) ||
        !systemctl("daemon-reload", NULL, err))
        return false;
    puts("Removed the service. Sheds are kept, and any that were running still run.");
    return true;
}

const args_command_t install_command = {
    .name = "install",
    .summary = "Have systemd run this server at each boot",
    .details = "Writes and enables " UNIT_FILE ", but does not start it.\n"
               "The service runs this very program as root, with the config file that it finds\n"
               "now. Sheds keep running when the service is stopped or restarted, and are\n"
               "stopped in good order when the host shuts down.",
    .flags = ARGS_FLAGS({"dry-run", 0, NULL, "Print the unit, and change nothing"}),
    .examples = "sudo shed-server install\nsudo systemctl start shed-server",
    .run = run_install,
};

const args_command_t uninstall_command = {
    .name = "uninstall",
    .summary = "Stop and remove the systemd service, keeping every shed",
    .examples = "sudo shed-server uninstall",
    .run = run_uninstall,
};
