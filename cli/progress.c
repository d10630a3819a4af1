#include "cli/progress.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "cli/output.h"

enum {
    FRAME_MS = 100,
    QUIET_FRAMES = 3, // a quick request shows no timer at all
};

static volatile sig_atomic_t interrupted;
static struct {
    struct sigaction usual_sigint;
    int64_t began_ms;
    int64_t frame; // on the screen now; 0 for none
    bool animated;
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

bool progress_tick(void)
{
    static const char *const spinner[] = {"⠋", "⠙", "⠹", "⠸", "⠼", "⠴", "⠦", "⠧", "⠇", "⠏"};
    int64_t elapsed_ms = clock_steady_ms() - progress.began_ms, frame = elapsed_ms / FRAME_MS;
    // A job in the background would draw over the shell's prompt.
    if (progress.animated && frame >= QUIET_FRAMES && frame != progress.frame &&
        tcgetpgrp(STDOUT_FILENO) == getpgrp()) {
        printf("\r  %s %" PRId64 "s\033[K", spinner[(size_t)frame % ARRAY_LEN(spinner)],
               elapsed_ms / SECOND_MS);
        fflush(stdout);
        progress.frame = frame;
    }
    return interrupted;
}

void progress_end(void)
{
    erase_timer();
    fflush(stdout);
    sigaction(SIGINT, &progress.usual_sigint, NULL);
}

void progress_pass_on_interrupt(void)
{
    if (interrupted)
        raise(SIGINT);
}
