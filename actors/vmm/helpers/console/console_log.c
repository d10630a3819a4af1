#include "actors/vmm/helpers/console/console_log.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define CHUNK (64 * KIB)

int console_log_open(const char *path, err_t *err)
{
    // Not O_APPEND, under which the front of the file could not be rewritten.
    int fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd < 0)
        err_errno(err, "cannot open the console log %s", path);
    return fd;
}

// Moves the newer part to the front and returns its length. Working in place needs neither free
// space nor the right to open files.
static off_t move_tail_to_front(int fd, off_t size, size_t keep, bool whole_lines)
{
    char chunk[CHUNK];
    off_t kept = 0;
    for (off_t from = size - (off_t)keep; from < size;) {
        ssize_t count = pread(fd, chunk, sizeof chunk, from);
        if (count <= 0)
            break;
        const char *newline =
            whole_lines && kept == 0 ? memchr(chunk, '\n', (size_t)count - 1) : NULL;
        const char *start = newline ? newline + 1 : chunk;
        ssize_t length = chunk + count - start;
        if (pwrite(fd, start, (size_t)length, kept) != length)
            break;
        from += count;
        kept += length;
    }
    return kept;
}

bool console_log_append(int fd, const void *bytes, size_t length)
{
    off_t size = lseek(fd, 0, SEEK_END);
    if (size < 0)
        return false;
    if ((size_t)size + length > CONSOLE_LOG_MAX &&
        (ftruncate(fd, move_tail_to_front(fd, size, CONSOLE_LOG_KEEP, true)) != 0 ||
         lseek(fd, 0, SEEK_END) < 0))
        return false;
    return fd_write_all(fd, bytes, length);
}

bool console_log_cut(const char *path, size_t keep, err_t *err)
{
    autoclose int fd = open(path, O_RDWR | O_NOFOLLOW | O_CLOEXEC);
    off_t size = fd < 0 ? -1 : lseek(fd, 0, SEEK_END);
    return (size >= 0 && ((size_t)size <= keep ||
                          ftruncate(fd, move_tail_to_front(fd, size, keep, false)) == 0)) ||
           err_errno(err, "cannot shorten %s", path);
}

bool console_log_drain(int fd, int input, err_t *err)
{
    char chunk[CHUNK];
    bool warned = false;
    for (ssize_t count; (count = read(input, chunk, sizeof chunk)) != 0;) {
        if (count < 0 && errno != EINTR)
            return err_errno(err, "cannot read the console");
        if (count > 0 && !console_log_append(fd, chunk, (size_t)count) && !warned) {
            log_warn("cannot write the console log: %s; output is dropped while that lasts",
                     strerror(errno));
            warned = true;
        }
    }
    return true;
}
