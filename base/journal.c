#include "base/journal.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"

// The file is flushed first, as journal_flush() will not find it under its new name.
static bool rotate(const char *path, err_t *err)
{
    if (!journal_flush(path, err))
        return false;
    for (int age = JOURNAL_OLDER_FILES; age > 0; age--) {
        autofree char *from = age > 1 ? xasprintf("%s.%d", path, age - 1) : xstrdup(path);
        autofree char *to = xasprintf("%s.%d", path, age);
        if (rename(from, to) != 0 && errno != ENOENT)
            return err_errno(err, "cannot rename %s", from);
    }
    return true;
}

// A crash can leave half a line, which must not spoil the next.
static bool end_last_line(int fd, off_t size)
{
    char last = '\n';
    return size == 0 || (pread(fd, &last, 1, size - 1) == 1 && last == '\n') ||
           fd_write_all(fd, "\n", 1);
}

// The file is opened for each batch, so an administrator can move it away at any time.
static bool append(const char *path, const buf_t *lines, bool flush, err_t *err)
{
    struct stat file;
    bool full = stat(path, &file) == 0 && (size_t)file.st_size + buf_len(lines) > JOURNAL_FILE_MAX;
    if (full && !rotate(path, err))
        return false;
    autoclose int fd = open(path, O_RDWR | O_APPEND | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd < 0 || fstat(fd, &file) != 0)
        return err_errno(err, "cannot open %s", path);
    if (end_last_line(fd, file.st_size) && fd_write_all(fd, buf_data(lines), buf_len(lines)) &&
        (!flush || fdatasync(fd) == 0))
        return true;
    err_errno(err, "cannot write %s", path);
    if (ftruncate(fd, file.st_size) != 0)
        err_errno(err, "cannot write or shorten %s", path);
    return false;
}

bool journal_append(const char *path, const buf_t *lines, err_t *err)
{
    return append(path, lines, true, err);
}

bool journal_extend(const char *path, const buf_t *lines, err_t *err)
{
    return append(path, lines, false, err);
}

bool journal_flush(const char *path, err_t *err)
{
    autoclose int fd = open(path, O_WRONLY | O_NOFOLLOW | O_CLOEXEC);
    // A file that has been moved away is the mover's to flush.
    return (fd < 0 ? errno == ENOENT : fdatasync(fd) == 0) ||
           err_errno(err, "cannot flush %s", path);
}
