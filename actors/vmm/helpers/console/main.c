// shed-console: copies a guest's console from stdin to a log of bounded size.
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/console/console_log.h"
#include "base/log.h"
#include "base/sock.h"
#include "base/strv.h"

int main(int argc, char **argv)
{
    if (argc != 2 || argv[1][0] == '-') {
        fputs("usage: shed-console LOGFILE\n"
              "Appends stdin to LOGFILE, dropping the older half whenever it reaches 4 MiB.\n"
              "shed-server runs this for each shed.\n",
              stderr);
        return 2;
    }
    log_set_source("shed-console");
    signal(SIGXFSZ, SIG_IGN);
    signal(SIGPIPE, SIG_IGN);
    fd_set_nonblocking(STDIN_FILENO, false);

    err_t err;
    autoclose int fd = console_log_open(argv[1], &err);
    if (fd >= 0 && confine(STRINGS("pread64", "pwrite64", "ftruncate"), &err) &&
        console_log_drain(fd, STDIN_FILENO, &err))
        return 0;
    log_error("%s", err.text);
    return 1;
}
