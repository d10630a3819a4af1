#include "actors/auth/github.h"

#include "actors/auth/keys.h"
#include "actors/runtime/worker.h"
#include "base/file.h"
#include "base/http.h"
#include "base/log.h"
#include "base/textfile.h"

#define FETCH_TIMEOUT_MS (10 * SECOND_MS)
#define RETRY_MS MINUTE_MS // after a failure, unless the usual period is shorter

struct github {
    actor_t *actor;
    github_keys_fn *on_keys;
    void *context;
    ev_timer due;
};

// One user's part of a refresh, which is an array of these.
typedef struct {
    bool good;
    strv_t keys;
} fetched_t;

static char *cache_path(const server_config_t *config, const char *user)
{
    return xasprintf("%s/github_keys/%s.keys", config->key_dir, user);
}

// An empty list is the user's word. A page with no key, such as a captive portal's, is not.
static bool read_list(const char *text, strv_t *keys, err_t *err)
{
    return keys_read_text(text, keys, err) == 0 || keys->count > 0 ||
           err_set(err, "the answer is not a list of keys");
}

static bool read_response(const http_response_t *response, strv_t *keys, err_t *err)
{
    if (response->outcome != HTTP_ANSWERED)
        return err_set(err, "%s", response->err.text);
    if (response->status != 200)
        return err_set(err, "status %d%s", response->status,
                       response->status == 404 ? "; check the user's name" : "");
    return read_list(buf_data(&response->body), keys, err);
}

static void save(const server_config_t *config, const char *user, const buf_t *list)
{
    autofree char *path = cache_path(config, user), *folder = path_parent(path);
    err_t err;
    autofree char *saved = textfile_read(path, KEYS_TEXT_MAX, &err);
    if (str_equal(saved, buf_data(list)) ||
        (dir_make(folder, &err) && file_replace(path, buf_data(list), buf_len(list), 0600, &err)))
        return;
    log_warn("%s", err.text);
    unlink(path); // or the next start would bring back a key that was removed
}

static bool is_cancelled(void *worker)
{
    return worker && worker_cancelled(worker);
}

// `worker` is NULL while the server starts.
static void fetch(const server_config_t *config, actor_t *worker, fetched_t *fetched)
{
    const strv_t *users = &config->auth.github_users;
    autofree http_request_t *requests = xcalloc(users->count, sizeof *requests);
    autofree http_response_t *responses = xcalloc(users->count, sizeof *responses);
    autostrv strv_t urls = {0};
    for (size_t i = 0; i < users->count; i++) {
        strv_addf(&urls, "%s/%s.keys", config->auth.github_url, users->items[i]);
        requests[i] = (http_request_t){.method = "GET",
                                       .url = urls.items[i],
                                       .proxied = str_starts(urls.items[i], "https:"),
                                       .timeout_ms = FETCH_TIMEOUT_MS,
                                       .body_limit = KEYS_TEXT_MAX,
                                       .cancelled = is_cancelled,
                                       .context = worker};
    }
    http_exchange(requests, responses, users->count);
    for (size_t i = 0; i < users->count; i++) {
        err_t err;
        fetched[i].good = read_response(&responses[i], &fetched[i].keys, &err);
        if (fetched[i].good)
            save(config, users->items[i], &responses[i].body);
        else if (responses[i].outcome != HTTP_STOPPED)
            log_warn("cannot refresh the keys of '%s' from %s: %s; they stay as they were",
                     users->items[i], urls.items[i], err.text);
        buf_free(&responses[i].body);
    }
}

static void run_refresh(actor_t *worker, void *job)
{
    fetch(actor_config(worker), worker, job);
}

static void on_refreshed(void *context, void *job)
{
    github_t *self = context;
    autofree fetched_t *fetched = job;
    const auth_config_t *config = &actor_config(self->actor)->auth;
    int64_t wait_ms = config->github_refresh_ms;
    for (size_t i = 0; i < config->github_users.count; i++) {
        if (fetched[i].good)
            self->on_keys(self->context, i, &fetched[i].keys);
        else if (wait_ms > RETRY_MS)
            wait_ms = RETRY_MS;
        strv_free(&fetched[i].keys);
    }
    ev_timer_set(&self->due, (double)wait_ms / SECOND_MS, 0);
    ev_timer_start(actor_loop(self->actor), &self->due);
}

static fetched_t *refresh_new(const github_t *self)
{
    return xcalloc(actor_config(self->actor)->auth.github_users.count, sizeof(fetched_t));
}

static void on_due(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    static const worker_class_t class = {.run = run_refresh, .done = on_refreshed};
    github_t *self = timer->data;
    fetched_t *fetched = refresh_new(self);
    if (!worker_start(self->actor, &class, fetched, self, &(err_t){0}))
        on_refreshed(self, fetched);
}

static bool load_saved(github_t *self, size_t user)
{
    const server_config_t *config = actor_config(self->actor);
    autofree char *path = cache_path(config, config->auth.github_users.items[user]);
    err_t ignored;
    autofree char *text = textfile_read(path, KEYS_TEXT_MAX, &ignored);
    autostrv strv_t keys = {0};
    if (!text || !read_list(text, &keys, &ignored))
        return false;
    self->on_keys(self->context, user, &keys);
    return true;
}

github_t *github_new(actor_t *actor, github_keys_fn *on_keys, void *context)
{
    github_t *self = xcalloc(1, sizeof *self);
    *self = (github_t){.actor = actor, .on_keys = on_keys, .context = context};
    ev_timer_init(&self->due, on_due, 0, 0);
    self->due.data = self;
    bool all_saved = true;
    for (size_t i = 0; i < actor_config(actor)->auth.github_users.count; i++)
        all_saved &= load_saved(self, i);
    if (all_saved) {
        ev_timer_start(actor_loop(actor), &self->due);
    } else {
        fetched_t *fetched = refresh_new(self);
        fetch(actor_config(actor), NULL, fetched);
        on_refreshed(self, fetched);
    }
    return self;
}

void github_destroy(github_t **github)
{
    if (*github)
        ev_timer_stop(actor_loop((*github)->actor), &(*github)->due);
    free_at(github);
}
