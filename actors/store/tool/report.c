#include "actors/store/tool/report.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>

#include "base/clock.h"
#include "proto/errors.h"
#include "proto/oci_tool.h"

enum {
    POLL_MS = 50
};

static atomic_bool cancelled;

static void on_signal(UNUSED int number)
{
    cancelled = true;
}

void report_begin(void)
{
    const struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    sigaction(SIGTERM, &action, NULL);
    sigaction(SIGINT, &action, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    json_object_seed(0);
    // Run by hand, it has no tether, and no other file may come to pass for one.
    if (fcntl(TOOL_TETHER_FD, F_GETFD) < 0)
        open("/dev/null", O_RDONLY);
}

static void print(json_t *event)
{
    autofree char *line = json_line(event);
    json_decref(event);
    printf("%s\n", line);
    fflush(stdout);
}

void report_step(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *message = xvasprintf(format, arguments);
    va_end(arguments);
    json_t *event = json_object();
    json_put_string(event, "message", message);
    print(event);
}

void report_blob(const oci_blob_t *blob, const char *status, int64_t current)
{
    oci_digest_t digest = oci_digest_format(&blob->sum);
    json_t *event = json_pack("{ss ss ss}", "kind", "blob", "id", digest.text, "status", status);
    json_put_int(event, "current", current);
    json_put_int(event, "total", blob->size);
    print(event);
}

static bool tether_gone(int wait_ms, bool if_none)
{
    struct pollfd tether = {TOOL_TETHER_FD, POLLIN, 0};
    if (poll(&tether, 1, wait_ms) <= 0)
        return false;
    return tether.revents & POLLHUP ? true : if_none;
}

void report_result(json_t *result)
{
    print(json_pack("{so}", "result", result));
    while (!cancelled && !tether_gone(POLL_MS, true))
        continue;
}

void report_error(const err_t *err)
{
    print(error_body(err));
}

void report_cancel(void)
{
    cancelled = true;
}

bool report_cancelled(void)
{
    return cancelled || tether_gone(0, false);
}

bool report_pause(int64_t ms, err_t *err)
{
    for (int64_t end = clock_steady_ms() + ms; !report_cancelled();) {
        int left = clock_ms_until(end);
        if (left == 0)
            return true;
        poll(NULL, 0, left < POLL_MS ? left : POLL_MS);
    }
    return err_code(err, ERR_CANCELLED, "cancelled");
}
