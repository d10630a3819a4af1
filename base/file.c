#include "base/file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"

char *path_join(const char *folder, const char *name)
{
    return xasprintf("%s%s%s", folder, str_ends(folder, "/") ? "" : "/", name);
}

char *path_parent(const char *path)
{
    size_t length = strlen(path);
    while (length > 1 && path[length - 1] == '/')
        length--;
    while (length > 0 && path[length - 1] != '/')
        length--;
    while (length > 1 && path[length - 1] == '/')
        length--;
    return length ? xstrndup(path, length) : xstrdup(".");
}

char *path_expand(const char *path)
{
    const char *home = getenv("HOME");
    return str_starts(path, "~/") && !str_empty(home) ? path_join(home, path + 2) : xstrdup(path);
}

char *path_absolute(const char *path)
{
    autofree char *here = path[0] == '/' ? NULL : getcwd(NULL, 0);
    return here ? path_join(here, path) : xstrdup(path);
}

bool path_exists(const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0;
}

bool file_read(const char *path, size_t limit, buf_t *content, err_t *err)
{
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return err_errno(err, "cannot read %s", path);
    for (size_t total = 0; total <= limit;) {
        ssize_t count = buf_read(content, fd, total < 16 * KIB ? 4 * KIB : 256 * KIB);
        if (count == 0)
            return true;
        if (count < 0 && errno != EINTR)
            return err_errno(err, "cannot read %s", path);
        total += count > 0 ? (size_t)count : 0;
    }
    errno = EFBIG;
    return err_set(err, "%s is larger than the limit of %zu bytes", path, limit);
}

char *file_tail(const char *path, size_t limit)
{
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    autobuf buf_t tail = {0};
    if (fd >= 0) {
        bool cut = lseek(fd, -(off_t)limit, SEEK_END) > 0;
        buf_read(&tail, fd, limit);
        const char *newline = memchr(buf_data(&tail), '\n', buf_len(&tail));
        if (cut && newline && newline[1])
            buf_consume(&tail, (size_t)(newline + 1 - buf_data(&tail)));
    }
    return text_clean(buf_data(&tail), buf_len(&tail), TEXT_LINES);
}

bool fd_write_all(int fd, const void *bytes, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t count = write(fd, (const char *)bytes + done, length - done);
        if (count < 0 && errno != EINTR)
            return false;
        done += count > 0 ? (size_t)count : 0;
    }
    return true;
}

bool file_sync(const char *path, err_t *err)
{
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    return (fd >= 0 && fsync(fd) == 0) || err_errno(err, "cannot flush %s", path);
}

bool file_rename(const char *from, const char *to, err_t *err)
{
    if (rename(from, to) != 0)
        return err_errno(err, "cannot rename %s to %s", from, to);
    autofree char *folder = path_parent(to);
    return file_sync(folder, err);
}

bool file_replace(const char *path, const void *bytes, size_t length, mode_t mode, err_t *err)
{
    autofree char *draft = xasprintf("%s.XXXXXX.tmp", path);
    autoclose int fd = mkostemps(draft, 4, O_CLOEXEC);
    if (fd < 0)
        return err_errno(err, "cannot write %s", path);
    if (fchmod(fd, mode) != 0 || !fd_write_all(fd, bytes, length) || fsync(fd) != 0)
        err_errno(err, "cannot write %s", path);
    else if (file_rename(draft, path, err))
        return true;
    unlink(draft);
    return false;
}

int file_lock(const char *path, bool wait, err_t *err)
{
    autoclose int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int result = -1;
    while (fd >= 0 && (result = flock(fd, LOCK_EX | (wait ? 0 : LOCK_NB))) != 0 && errno == EINTR)
        continue;
    if (result != 0) {
        err_errno(err, "cannot lock %s", path);
        return -1;
    }
    return fd_take(&fd);
}

bool dir_make(const char *path, err_t *err)
{
    struct stat status;
    if (stat(path, &status) == 0)
        return S_ISDIR(status.st_mode) || err_set(err, "%s is not a directory", path);
    autofree char *parent = path_parent(path);
    if (errno == ENOENT && !str_equal(parent, path) && !dir_make(parent, err))
        return false;
    if (mkdir(path, 0700) != 0 && errno != EEXIST)
        return err_errno(err, "cannot make the directory %s", path);
    return file_sync(parent, err);
}

bool dir_list(const char *path, strv_t *names, err_t *err)
{
    DIR *folder = opendir(path);
    if (!folder)
        return errno == ENOENT || err_errno(err, "cannot list %s", path);
    const struct dirent *entry;
    for (errno = 0; (entry = readdir(folder)); errno = 0)
        if (!str_equal(entry->d_name, ".") && !str_equal(entry->d_name, ".."))
            strv_add(names, entry->d_name);
    bool whole = errno == 0 || err_errno(err, "cannot list %s", path);
    closedir(folder);
    strv_sort(names);
    return whole;
}

static int remove_entry(const char *path, UNUSED const struct stat *status, UNUSED int kind,
                        UNUSED struct FTW *place)
{
    return remove(path) == 0 || errno == ENOENT ? 0 : -1;
}

bool tree_remove(const char *path, err_t *err)
{
    if (nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT) == 0 || errno == ENOENT)
        return true;
    return err_errno(err, "cannot remove %s", path);
}
