// The command that shows a shed's console and hook logs.
#include <stdio.h>

#include "base/clock.h"
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "proto/errors.h"

#define FOLLOW_TIMEOUT_MS (MINUTE_MS * 60 * 24 * 21)

typedef struct {
    bool headings;
    char *last; // the log that was shown last
} display_t;

static void show(display_t *display, const json_t *body)
{
    const json_t *logs = json_object_get(body, "logs");
    for (size_t i = 0; i < json_array_size(logs); i++) {
        const char *name = json_get_string(json_array_get(logs, i), "name");
        const char *text = json_get_string(json_array_get(logs, i), "text");
        if (!name || !text)
            continue;
        if (display->headings && !str_equal(name, display->last)) {
            if (display->last)
                out_line("%s", "");
            out_line("==> %s <==", name);
        }
        str_set(&display->last, name);
        out_block(0, text);
    }
}

static void on_news(void *display, const json_t *body)
{
    if (out_is_json())
        out_json(body);
    else
        show(display, body);
    fflush(stdout);
}

static bool check_log(const char *log, err_t *err)
{
    for (const char *const *each = STRINGS("console", "install", "startup", "shutdown"); *each;
         each++)
        if (str_equal(log, *each))
            return true;
    return err_set(err, "there is no log '%s'; there are console, install, startup and shutdown",
                   log);
}

static bool run_logs(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0), *log = args_operand(args, 1);
    const client_server_t *server =
        !log || check_log(log, err) ? locate_shed(args->context, name, err) : NULL;
    if (!server)
        return false;
    autofree char *path = xasprintf("sheds/%s/logs%s%s", name, log ? "/" : "", log ? log : "");
    display_t display = {.headings = !log};
    api_request_t request = {.method = "GET", .path = path, .context = &display};
    if (args_count(args, "follow")) {
        request.on_news = on_news;
        request.timeout_ms = FOLLOW_TIMEOUT_MS;
        request.if_abandoned = "The shed is not affected.";
    }
    autojson json_t *body = api_call(server, &request, err);
    if (body)
        on_news(&display, body);
    if (body && !display.last && !out_is_json())
        fprintf(stderr, "Shed '%s' has logged nothing%s.\n", name, log ? " there" : "");
    free(display.last);
    if (!body && err->code == ERR_NOT_FOUND)
        err_set(err, "server '%s' does not offer logs", server->name);
    return body;
}

const args_command_t logs_command = {
    .name = "logs",
    .operands = "SHED [LOG]",
    .summary = "Show a shed's console and the output of its hooks",
    .details = "LOG is console, install, startup or shutdown; without it, all are shown. The\n"
               "server keeps them, so the shed need not be running, and is not started.",
    .flags = ARGS_FLAGS({"follow", 'f', NULL, "Go on showing what is added, until Ctrl-C"}),
    .examples = "shed logs demo\n"
                "shed logs demo install -f",
    .run = run_logs,
};
