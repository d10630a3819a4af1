#include "base/freeze.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>

#include "base/buf.h"
#include "base/clock.h"
#include "base/os.h"
#include "base/text.h"

#define FROZEN "FROZEN"
#define REFUSAL "ERR "
#define THAW "THAW"
#define HELD "HELD"
#define FLUSH_MS (10 * MINUTE_MS)
#define ANSWER_MS MINUTE_MS

enum {
    LINE_BYTES_MAX = 512,
    LOOK_MS = 100, // between two looks for a cancel
};

static void say(int link, const char *word, const char *rest)
{
    autofree char *line = xasprintf("%s%s\n", word, rest);
    send(link, line, strlen(line), MSG_NOSIGNAL);
}

// The next line; or NULL at the timeout, a cancel or the socket's end.
static char *hear(int link, int64_t timeout_ms, bool (*cancelled)(void *context), void *context)
{
    int64_t deadline_ms = clock_steady_ms() + timeout_ms;
    autobuf buf_t text = {0};
    char *line = NULL;
    while (!line && buf_len(&text) < LINE_BYTES_MAX && clock_ms_until(deadline_ms) > 0 &&
           !(cancelled && cancelled(context))) {
        if (poll(&(struct pollfd){link, POLLIN, 0}, 1, LOOK_MS) <= 0)
            continue;
        ssize_t count = buf_read(&text, link, 1);
        if (count <= 0 && !io_would_block(count))
            break;
        line = buf_take_line(&text);
    }
    return line;
}

static bool is_signalled(UNUSED void *context)
{
    sigset_t pending;
    return sigpending(&pending) == 0 && sigismember(&pending, SIGTERM);
}

static bool freeze(int filesystem, err_t *err)
{
    return os_set_frozen(filesystem, true) ||
           (errno == EBUSY ? err_set(err, "it is frozen already")
                           : err_errno(err, "the kernel refused"));
}

void freeze_serve(int link, freeze_open_fn *open_filesystem, const void *context)
{
    autofree char *limit = hear(link, ANSWER_MS, is_signalled, NULL);
    int64_t limit_ms;
    if (!limit || !text_to_int(limit, 1, FREEZE_LIMIT_MAX_MS, &limit_ms)) {
        say(link, REFUSAL, "expected a limit in milliseconds, of two hours at most");
        return;
    }
    err_t err;
    autoclose int filesystem = open_filesystem(context, &err);
    if (filesystem < 0 || !freeze(filesystem, &err)) {
        say(link, REFUSAL, err.text);
        return;
    }
    say(link, FROZEN, "");
    autofree char *order = hear(link, limit_ms, is_signalled, NULL);
    // This fails if somebody else has thawed it meanwhile.
    if (os_set_frozen(filesystem, false) && str_equal(order, THAW))
        say(link, HELD, "");
}

void freeze_undo(freeze_open_fn *open_filesystem, const void *context)
{
    autoclose int filesystem = open_filesystem(context, &(err_t){0});
    if (filesystem >= 0)
        os_set_frozen(filesystem, false);
}

bool freeze_begin(int link, int64_t limit_ms, bool (*cancelled)(void *context), void *context,
                  err_t *err)
{
    autofree char *limit = xasprintf("%lld", (long long)limit_ms);
    say(link, limit, "");
    autofree char *answer = hear(link, FLUSH_MS, cancelled, context);
    if (!answer)
        return err_set(err, "no answer came");
    const char *reason = answer + (str_starts(answer, REFUSAL) ? strlen(REFUSAL) : 0);
    autofree char *shown = text_clean(reason, strlen(reason), TEXT_ONE_LINE);
    return str_equal(answer, FROZEN) || err_set(err, "%s", shown);
}

bool freeze_end(int link)
{
    say(link, THAW, "");
    autofree char *answer = hear(link, ANSWER_MS, NULL, NULL);
    return str_equal(answer, HELD);
}
