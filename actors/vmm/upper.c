#include "actors/vmm/upper.h"

#include <sys/stat.h>

#include "actors/vmm/draft.h"
#include "actors/vmm/processes.h"
#include "base/file.h"
#include "base/freeze.h"
#include "base/sock.h"
#include "base/sparse.h"
#include "base/units.h"

// A freeze may last this long, and as much longer as a slow disk takes to copy the data.
#define FREEZE_BASE_MS (2 * MINUTE_MS)
#define SLOW_BYTES_PER_MS ((int64_t)(20 * KIB))

static bool is_cancelled(void *worker)
{
    return worker_cancelled(worker);
}

static int reach_freezer(const lifecycle_t *shed, err_t *err)
{
    if (shed->driver->freeze_socket) {
        autofree char *path = path_join(shed->instance.dir, shed->driver->freeze_socket);
        return sock_connect_unix(path, err);
    }
    automsg msg_t *reply =
        worker_call(shed->worker, ACTOR_EDGE,
                    MSG(guest_proxy, .name = shed->record.name, .command = FREEZE_COMMAND),
                    shed->config->start_timeout_ms, err);
    return reply ? fd_take(&MSG_AS(guest_stream, reply)->fd) : -1;
}

// Closing the link thaws, whichever way this ends.
static bool copy_frozen(const lifecycle_t *shed, int upper, int64_t bytes, err_t *err)
{
    const char *name = shed->record.name;
    int64_t limit_ms = FREEZE_BASE_MS + bytes / SLOW_BYTES_PER_MS;
    limit_ms = limit_ms < FREEZE_LIMIT_MAX_MS ? limit_ms : FREEZE_LIMIT_MAX_MS;
    worker_say(shed->worker, "Freezing and copying the disk of '%s'...", name);
    autoclose int link = reach_freezer(shed, err);
    if (link < 0 || !freeze_begin(link, limit_ms, is_cancelled, shed->worker, err))
        return err_set(err, "cannot freeze the disk of shed '%s': %s. Stop it, and try again", name,
                       err->text);
    if (!sparse_copy(upper, shed->disk, &(sparse_options_t){is_cancelled, shed->worker, false},
                     err))
        return false;
    return freeze_end(link) ||
           err_set(err,
                   "the disk of shed '%s' did not stay frozen for the whole copy, which may take "
                   "%s, so the copy was discarded. Stop it, and try again",
                   name, duration_format_rough(limit_ms).text);
}

bool upper_copy(lifecycle_t *shed, err_t *err)
{
    autoclose int upper = open(shed->instance.upper, O_RDONLY | O_CLOEXEC);
    struct stat status;
    if (upper < 0 || fstat(upper, &status) != 0)
        return err_errno(err, "cannot read %s", shed->instance.upper);
    int64_t bytes = status.st_blocks * S_BLKSIZE;
    if (shed->record.status == SHED_RUNNING)
        return copy_frozen(shed, upper, bytes, err);
    if (!lifecycle_ensure_stopped(shed, err))
        return false;
    worker_say(shed->worker, "Copying the disk of '%s' (%s)...", shed->record.name,
               size_format(bytes).text);
    return sparse_copy(upper, shed->disk, &(sparse_options_t){is_cancelled, shed->worker, true},
                       err);
}

static bool check_unused(lifecycle_t *shed, err_t *err)
{
    if (!lifecycle_ensure_stopped(shed, err))
        return false;
    return !shed->used_at || shed->used_at == instance_used_at(&shed->instance) ||
           err_code(err, ERR_SHED_NOT_STOPPED, "shed '%s' was used meanwhile, and is left as it is",
                    shed->record.name);
}

static bool make_empty(const lifecycle_t *shed, draft_t *draft, err_t *err)
{
    autofree char *uppers = path_parent(shed->instance.upper_dir);
    if (!draft_begin(uppers, draft, err))
        return false;
    const instance_t place = {.upper_dir = draft->dir, .upper = draft->disk};
    int64_t bytes = shed->record.upper_size_bytes;
    return instance_make_upper(&place, bytes ? bytes : shed->config->upper_size_bytes, err) &&
           file_sync(draft->disk, err);
}

bool upper_replace(lifecycle_t *shed, err_t *err)
{
    autodraft draft_t empty = {0};
    if (!check_unused(shed, err) || (!shed->disk && !make_empty(shed, &empty, err)))
        return false;
    instance_touch(&shed->instance);
    return instance_take_upper(&shed->instance, shed->disk ? shed->disk : empty.disk, err);
}

bool upper_prune(lifecycle_t *shed, err_t *err)
{
    return check_unused(shed, err) && lifecycle_delete(shed, err);
}
