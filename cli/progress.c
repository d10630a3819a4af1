#include "cli/progress.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/units.h"
#include "cli/output.h"
#include "proto/oci.h"

enum {
    FRAME_MS = 100,
    QUIET_FRAMES = 3, // a quick request shows no timer at all
    BARS_MAX = 8,
    BAR_WIDTH = 20,
};

typedef struct {
    sha256_t blob; // empty if the bar is unused
    int64_t current, total;
} bar_t;

static volatile sig_atomic_t interrupted;
static struct {
    struct sigaction usual_sigint;
    int64_t began_ms;
    int64_t frame; // on the screen now; 0 for none
    bool animated;
    bar_t bars[BARS_MAX];
    int bars_shown;
} progress;

static void on_sigint(UNUSED int signal)
{
    interrupted = 1;
}

void progress_begin(void)
{
    progress.began_ms = clock_steady_ms();
    progress.animated =
        !out_is_json() && isatty(STDOUT_FILENO) && !str_equal(getenv("TERM"), "dumb");
    sigaction(SIGINT, NULL, &progress.usual_sigint);
    struct sigaction once = {.sa_handler = on_sigint, .sa_flags = (int)SA_RESETHAND};
    if (progress.usual_sigint.sa_handler != SIG_IGN)
        sigaction(SIGINT, &once, NULL);
}

static void erase_timer(void)
{
    if (progress.frame)
        fputs("\r\033[K", stdout);
    for (; progress.bars_shown > 0; progress.bars_shown--)
        fputs("\033[A\033[K", stdout);
    progress.frame = 0;
}

void progress_step(const char *message)
{
    erase_timer();
    out_block(2, message);
    fflush(stdout);
}

void progress_output(const char *line)
{
    erase_timer();
    out_line("%s%s", *line ? "    " : "", line);
    fflush(stdout);
}

void progress_warn(const char *message)
{
    erase_timer();
    out_warn("%s", message);
}

// The blob's bar, or else an unused one, or NULL.
static bar_t *find_bar(const sha256_t *blob)
{
    bar_t *unused = NULL;
    for (bar_t *bar = progress.bars; bar < progress.bars + BARS_MAX; bar++) {
        if (str_equal(bar->blob.hex, blob->hex))
            return bar;
        unused = unused || *bar->blob.hex ? unused : bar;
    }
    return unused;
}

static void note_blob(const json_t *event)
{
    bar_t news = {.current = json_get_int(event, "current"), .total = json_get_int(event, "total")};
    const char *status = json_get_string(event, "status");
    if (!oci_digest_parse(json_get_string(event, "id"), &news.blob))
        return;
    bool ended = str_equal(status, "done") || str_equal(status, "exists");
    bar_t *bar = find_bar(&news.blob);
    if (bar)
        *bar = ended ? (bar_t){0} : news;
    autofree char *line =
        xasprintf("%.12s  %s", news.blob.hex,
                  str_equal(status, "done") ? size_format(news.total).text : "is there already");
    if (ended)
        progress_step(line);
}

void progress_event(const json_t *event)
{
    const char *message = json_get_string(event, "message");
    if (str_equal(json_get_string(event, "kind"), "blob"))
        note_blob(event);
    else if (message && json_is_true(json_object_get(event, "warning")))
        progress_warn(message);
    else if (message && json_is_true(json_object_get(event, "output")))
        progress_output(message);
    else if (message)
        progress_step(message);
}

static void draw_bars(void)
{
    for (const bar_t *bar = progress.bars; bar < progress.bars + BARS_MAX; bar++) {
        if (!*bar->blob.hex)
            continue;
        printf("  %.12s  [", bar->blob.hex);
        for (int i = 1; i <= BAR_WIDTH; i++)
            putchar(bar->total > 0 && bar->current >= bar->total / BAR_WIDTH * i ? '=' : ' ');
        printf("] %s of %s\n", size_format(bar->current).text,
               bar->total > 0 ? size_format(bar->total).text : "?");
        progress.bars_shown++;
    }
}

bool progress_tick(void)
{
    static const char *const spinner[] = {"⠋", "⠙", "⠹", "⠸", "⠼", "⠴", "⠦", "⠧", "⠇", "⠏"};
    int64_t elapsed_ms = clock_steady_ms() - progress.began_ms, frame = elapsed_ms / FRAME_MS;
    // A job in the background would draw over the shell's prompt.
    if (progress.animated && frame >= QUIET_FRAMES && frame != progress.frame &&
        tcgetpgrp(STDOUT_FILENO) == getpgrp()) {
        erase_timer();
        draw_bars();
        printf("\r  %s %" PRId64 "s\033[K", spinner[(size_t)frame % ARRAY_LEN(spinner)],
               elapsed_ms / SECOND_MS);
        fflush(stdout);
        progress.frame = frame;
    }
    return interrupted;
}

bool progress_cancelled(UNUSED void *unused)
{
    return progress_tick();
}

void progress_end(void)
{
    erase_timer();
    memset(progress.bars, 0, sizeof progress.bars);
    fflush(stdout);
    sigaction(SIGINT, &progress.usual_sigint, NULL);
}

void progress_pass_on_interrupt(void)
{
    if (interrupted)
        raise(SIGINT);
}
