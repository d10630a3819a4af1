#include "actors/vmm/logs.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "actors/runtime/worker.h"
#include "actors/vmm/instance.h"
#include "base/file.h"
#include "base/json.h"
#include "base/text.h"

#define TAIL_BYTES MIB
// What a watch shows of the past, and the most that it reads of one log at a time.
#define PIECE_BYTES (64 * KIB)
#define LOOK_S 0.1

static const char *const log_names[] = {"console", "install", "startup", "shutdown"};

// The file stays open, so that its replacement cannot get the same inode number.
typedef struct {
    const char *name;
    char *path;
    int fd;
    off_t offset;
    buf_t partial; // a line whose end has not been written
} source_t;

typedef struct {
    request_t *request; // the parent's
    worker_t *worker;   // too
    instance_t instance;
    bool watch;
    source_t sources[ARRAY_LEN(log_names)];
    size_t count;
    json_t *logs;
} job_t;

static void add_log(json_t *logs, const char *name, const char *text)
{
    json_array_append_new(logs, json_pack("{s:s,s:s}", "name", name, "text", text));
}

// Opens the file if it is new, and goes back if it was cut. Tells whether it did either.
static bool find_place(source_t *source)
{
    struct stat named, held;
    if (stat(source->path, &named) != 0)
        return false;
    if (source->fd >= 0 && fstat(source->fd, &held) == 0 && held.st_ino == named.st_ino &&
        held.st_size >= source->offset)
        return false;
    fd_close(&source->fd);
    buf_free(&source->partial);
    source->fd = open(source->path, O_RDONLY | O_CLOEXEC);
    source->offset = named.st_size > (off_t)PIECE_BYTES ? named.st_size - (off_t)PIECE_BYTES : 0;
    return true;
}

// The whole lines that are new, cleaned.
static char *read_news(source_t *source)
{
    bool mid_line = find_place(source) && source->offset > 0;
    buf_t *text = &source->partial;
    ssize_t count = pread(source->fd, buf_reserve(text, PIECE_BYTES), PIECE_BYTES, source->offset);
    buf_commit(text, count > 0 ? (size_t)count : 0);
    source->offset += count > 0 ? count : 0;
    if (mid_line)
        free(buf_take_line(text));
    size_t length = buf_len(text);
    while (length > 0 && buf_data(text)[length - 1] != '\n')
        length--;
    length = length == 0 && buf_len(text) >= PIECE_BYTES ? buf_len(text) : length;
    char *news = text_clean(buf_data(text), length, TEXT_LINES);
    buf_consume(text, length);
    return news;
}

static void on_look_due(struct ev_loop *loop, UNUSED ev_timer *timer, UNUSED int events)
{
    ev_break(loop, EVBREAK_ONE);
}

static void rest(actor_t *worker)
{
    ev_timer timer;
    ev_timer_init(&timer, on_look_due, LOOK_S, 0);
    ev_timer_start(actor_loop(worker), &timer);
    ev_run(actor_loop(worker), 0);
    ev_timer_stop(actor_loop(worker), &timer);
}

// The first listing is sent even if it is empty, to say that the watch has begun.
static void watch(actor_t *worker, job_t *job)
{
    for (bool first = true, seen = false; !worker_cancelled(worker); first = false) {
        // A create makes the folder only once it has its image.
        bool exists = path_exists(job->instance.dir);
        autojson json_t *logs = json_array();
        for (size_t i = 0; i < job->count; i++) {
            autofree char *news = read_news(&job->sources[i]);
            if (*news)
                add_log(logs, job->sources[i].name, news);
        }
        if (first || json_array_size(logs))
            worker_report(worker, MSG(logs_listing, .logs = logs));
        if (seen && !exists)
            return;
        seen = exists;
        rest(worker);
    }
}

static void run(actor_t *worker, void *argument)
{
    job_t *job = argument;
    if (job->watch) {
        watch(worker, job);
        return;
    }
    job->logs = json_array();
    for (size_t i = 0; i < job->count; i++) {
        autofree char *text = file_tail(job->sources[i].path, TAIL_BYTES);
        if (*text)
            add_log(job->logs, job->sources[i].name, text);
    }
}

static void on_news(void *context, msg_t *listing)
{
    const job_t *job = context;
    request_progress(job->request, listing);
}

static void job_free(job_t *job)
{
    for (size_t i = 0; i < job->count; i++) {
        free(job->sources[i].path);
        fd_close(&job->sources[i].fd);
        buf_free(&job->sources[i].partial);
    }
    json_decref(job->logs);
    instance_free(&job->instance);
    free(job);
}

static void on_done(UNUSED void *context, void *argument)
{
    job_t *job = argument;
    if (job->logs)
        request_reply(job->request, MSG(logs_listing, .logs = job->logs));
    else if (path_exists(job->instance.dir))
        request_fail(job->request, ERR_SHUTTING_DOWN, "the server is shutting down");
    else
        request_fail(job->request, ERR_SHED_NOT_FOUND, "shed '%s' is gone", job->instance.name);
    job_free(job);
}

static void on_cancel(void *context)
{
    const job_t *job = context;
    worker_cancel(job->worker);
}

void logs_serve(actor_t *actor, request_t *request, const msg_logs_get_t *get)
{
    static const worker_class_t class = {run, on_done, on_news};
    job_t *job = xcalloc(1, sizeof *job);
    *job = (job_t){.request = request,
                   .instance = instance_of(actor_config(actor), get->name),
                   .watch = get->watch};
    for (size_t i = 0; i < ARRAY_LEN(log_names); i++)
        if (!get->log || str_equal(get->log, log_names[i]))
            job->sources[job->count++] =
                (source_t){.name = log_names[i],
                           .path = xasprintf("%s/%s.log", job->instance.dir, log_names[i]),
                           .fd = -1};
    err_t err;
    if (job->count == 0)
        err_code(&err, ERR_INVALID_REQUEST,
                 "there is no log '%.64s'; there are console, install, startup and shutdown",
                 get->log);
    else
        job->worker = worker_start(actor, &class, job, job, &err);
    if (job->worker) {
        request_on_cancel(request, on_cancel, job);
    } else {
        request_error(request, &err);
        job_free(job);
    }
}
