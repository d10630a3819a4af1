#include "agent/cmd_extend.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "proto/bundled.h"

#define PROGRAM BUNDLED_FOLDER "/" BUNDLED_PROGRAM
#define DRAFT PROGRAM ".new"

// An earlier copy may be running, so it is replaced and not written to.
static bool receive(err_t *err)
{
    mkdir(BUNDLED_FOLDER, 0755);
    autoclose int fd = open(DRAFT, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0755);
    char bytes[64 * KIB];
    ssize_t count = -1;
    while (fd >= 0 && (count = read(STDIN_FILENO, bytes, sizeof bytes)) > 0 &&
           fd_write_all(fd, bytes, (size_t)count))
        continue;
    return (count == 0 && rename(DRAFT, PROGRAM) == 0) || err_errno(err, "cannot write " PROGRAM);
}

int cmd_extend_main(char **argv)
{
    err_t err;
    if (receive(&err)) {
        argv[0] = BUNDLED_PROGRAM;
        argv[1] = "install";
        execv(PROGRAM, argv);
        err_errno(&err, "cannot run " PROGRAM);
    }
    fprintf(stderr, "%s\n", err.text);
    return 1;
}
