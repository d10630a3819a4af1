#include "actors/store/slow.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include "actors/runtime/worker.h"
#include "base/file.h"
#include "base/sparse.h"
#include "base/units.h"

enum {
    LOCK_RETRY_MS = 50,
    LOCK_WAIT_MS = 60 * MINUTE_MS, // two builds that each run to their limit
};

static bool is_file_at(int fd, const char *path)
{
    struct stat held, named;
    return fstat(fd, &held) == 0 && stat(path, &named) == 0 && held.st_dev == named.st_dev &&
           held.st_ino == named.st_ino;
}

int lock_try(const char *path, err_t *err)
{
    autoclose int fd = file_lock(path, false, err);
    if (fd >= 0 && is_file_at(fd, path))
        return fd_take(&fd);
    if (fd >= 0 || errno == EWOULDBLOCK)
        err_code(err, ERR_SERVER_BUSY, "another process holds %s", path);
    return -1;
}

int lock_wait(actor_t *worker, const char *path, const char *waiting, err_t *err)
{
    int64_t deadline = clock_steady_ms() + LOCK_WAIT_MS;
    for (bool first = true; !worker_cancelled(worker); first = false) {
        int fd = lock_try(path, err);
        if (fd >= 0 || err->code != ERR_SERVER_BUSY)
            return fd;
        if (clock_ms_until(deadline) == 0) {
            err_wrap(err, "gave up after %s", duration_format(LOCK_WAIT_MS).text);
            return -1;
        }
        if (first)
            worker_say(worker, "%s", waiting);
        poll(NULL, 0, LOCK_RETRY_MS);
    }
    err_code(err, ERR_CANCELLED, "cancelled");
    return -1;
}

static bool is_cancelled(void *worker)
{
    return worker_cancelled(worker);
}

bool copy_file(actor_t *worker, const char *from, const char *to, err_t *err)
{
    autoclose int source = open(from, O_RDONLY | O_CLOEXEC);
    if (source < 0)
        return err_errno(err, "cannot read %s", from);
    return sparse_copy(source, to, &(sparse_options_t){is_cancelled, worker, true}, err) ||
           err_wrap(err, "%s", to);
}

bool seal_file(const char *path, err_t *err)
{
    if (chmod(path, 0444) != 0)
        return err_errno(err, "cannot make %s read-only", path);
    return file_sync(path, err);
}
