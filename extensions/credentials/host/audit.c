#include "extensions/credentials/host/audit.h"

#include <pthread.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/journal.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

// A flush would take longer than all the rest of a signature.
static bool append(const config_t *config, const buf_t *line, err_t *err)
{
    if (!config->audit_path)
        return fd_write_all(STDERR_FILENO, buf_data(line), buf_len(line)) ||
               err_errno(err, "cannot write to stderr");
    pthread_mutex_lock(&lock);
    bool written = journal_append_unflushed(config->audit_path, line, err);
    pthread_mutex_unlock(&lock);
    return written;
}

bool audit_open(const config_t *config, err_t *err)
{
    autofree char *folder = config->audit_path ? path_parent(config->audit_path) : NULL;
    return ((!folder || dir_make(folder, err)) && append(config, &(buf_t){0}, err)) ||
           err_wrap(err, "nothing is served without an audit log (logging.path)");
}

bool audit_write(const call_t *call, err_t *err)
{
    if (!json_object_get(call->record, "result"))
        return true;
    autojson json_t *entry = json_object();
    json_put_string(entry, "ts", timestamp_format(clock_wall_us() / 1000000 * 1000000).text);
    json_put_string(entry, "server", call->config->discovery.enabled ? call->server : NULL);
    json_put_string(entry, "shed", call->shed);
    json_put_string(entry, "ns", call->namespace);
    json_put_string(entry, "op", call->operation);
    json_put_string(entry, "approval", "none");
    json_object_update(entry, call->record);
    autofree char *text = json_dumps(entry, JSON_COMPACT | JSON_ENSURE_ASCII);
    autobuf buf_t line = {0};
    buf_printf(&line, "%s\n", text);
    return append(call->config, &line, err);
}
