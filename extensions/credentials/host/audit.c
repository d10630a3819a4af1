#include "extensions/credentials/host/audit.h"

#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/journal.h"
#include "base/log.h"
#include "proto/bundled.h"

#define SPENT "this shed has used up its day's share of the host's audit log"

// What one shed has written today.
typedef struct account {
    char *owner;
    int64_t day_ends_ms;
    size_t bytes;
    bool refused;
    struct account *next;
} account_t;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static account_t *accounts;
static atomic_bool unflushed;

static account_t *find_account(const call_t *call)
{
    autofree char *owner = call_owner(call);
    for (account_t *each = accounts; each; each = each->next)
        if (str_equal(each->owner, owner))
            return each;
    account_t *account = xcalloc(1, sizeof *account);
    *account = (account_t){.owner = xstrdup(owner), .next = accounts};
    return accounts = account;
}

json_t *audit_admit(call_t *call, int64_t now_ms)
{
    pthread_mutex_lock(&lock);
    account_t *account = find_account(call);
    if (now_ms >= account->day_ends_ms)
        *account = (account_t){
            .owner = account->owner, .day_ends_ms = now_ms + AUDIT_DAY_MS, .next = account->next};
    bool spent = account->bytes >= AUDIT_ALLOWANCE, news = !account->refused;
    account->refused = spent;
    pthread_mutex_unlock(&lock);
    if (!spent)
        return NULL;
    return news ? call_fail(call, "error", CODE_INTERNAL, SPENT,
                            SPENT "; it gets nothing until that day is over, or the agent restarts")
                : payload_error(CODE_INTERNAL, SPENT);
}

static bool append(const config_t *config, const buf_t *line, err_t *err)
{
    if (!config->audit_path)
        return fd_write_all(STDERR_FILENO, buf_data(line), buf_len(line)) ||
               err_errno(err, "cannot write to stderr");
    pthread_mutex_lock(&lock);
    bool written = journal_extend(config->audit_path, line, err);
    pthread_mutex_unlock(&lock);
    unflushed = true;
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
    pthread_mutex_lock(&lock);
    find_account(call)->bytes += buf_len(&line);
    pthread_mutex_unlock(&lock);
    // A secret waits for the disk. For a signature, that would take longer than all the rest.
    bool grants = !str_equal(call->namespace, NAMESPACE_SSH) &&
                  str_equal(json_get_string(call->record, "result"), "ok");
    const char *path = call->config->audit_path;
    return append(call->config, &line, err) && (!grants || !path || journal_flush(path, err));
}

void audit_flush(const config_t *config)
{
    err_t err;
    if (atomic_exchange(&unflushed, false) && !journal_flush(config->audit_path, &err))
        log_error("the audit log may lose lines: %s", err.text);
}
