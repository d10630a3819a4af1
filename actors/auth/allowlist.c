#include "actors/auth/allowlist.h"

#include "actors/auth/github.h"
#include "actors/auth/keys.h"
#include "base/log.h"
#include "base/textfile.h"

// Keys are taken away only once the file has stood still for this long, so that an editor which
// empties it before writing ends nobody's sessions.
#define LOOK_S 0.5

enum {
    SOURCE_CONFIG,
    SOURCE_FILE,
    SOURCE_GITHUB, // the first user
};

// What tells one version of the file from another. All zero if there is none.
typedef struct {
    int64_t inode, size, changed_s, changed_ns;
} version_t;

struct allowlist {
    actor_t *actor;
    key_removed_fn *on_removed;
    void *context;
    strv_t *sources; // each sorted
    size_t source_count;
    github_t *github;

    const char *path;
    ev_timer look;
    version_t loaded, seen, peeked;
    bool failing; // and the log has said so
};

static bool is_listed(const allowlist_t *self, const char *key)
{
    for (const strv_t *keys = self->sources; keys < self->sources + self->source_count; keys++)
        if (strv_has_sorted(keys, key))
            return true;
    return false;
}

// Takes the keys.
static void replace(allowlist_t *self, size_t source, strv_t *keys)
{
    autostrv strv_t before = self->sources[source];
    strv_sort(keys);
    self->sources[source] = *keys;
    *keys = (strv_t){0};
    for (size_t i = 0; i < before.count; i++) {
        bool repeat = i > 0 && str_equal(before.items[i], before.items[i - 1]);
        if (!repeat && !is_listed(self, before.items[i]))
            self->on_removed(self->context, before.items[i]);
    }
}

static version_t version_of(const char *path)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return (version_t){0};
    return (version_t){(int64_t)status.st_ino, status.st_size, status.st_ctim.tv_sec,
                       status.st_ctim.tv_nsec};
}

static bool is_same(version_t one, version_t other)
{
    return memcmp(&one, &other, sizeof one) == 0;
}

static bool load_file(allowlist_t *self, version_t version, err_t *err)
{
    autofree char *text = textfile_read(self->path, KEYS_TEXT_MAX, err);
    if (!is_same(version_of(self->path), version) && ev_is_active(&self->look))
        return true; // it is being written; a later look takes it
    if (!text)
        return false;
    self->loaded = version;
    self->failing = false;
    strv_t keys = {0};
    size_t unusable = keys_read_text(text, &keys, err);
    if (unusable)
        log_warn("%s: skipped %zu of its lines, beginning with %s", self->path, unusable,
                 err->text);
    log_info("keys in %s: %zu", self->path, keys.count);
    replace(self, SOURCE_FILE, &keys);
    return true;
}

// A failure may pass while the file stays the same, as a lack of descriptors does, so each look
// tries again.
static void on_look(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    allowlist_t *self = timer->data;
    version_t now = version_of(self->path);
    err_t err;
    if (!is_same(now, self->seen)) {
        self->failing = false;
    } else if (!is_same(now, self->loaded) && !load_file(self, now, &err) && !self->failing) {
        log_warn("%s; its keys stay as they were. To remove them all, empty the file", err.text);
        self->failing = true;
    }
    self->seen = now;
}

// A key that has just been added need not wait for the file to stand still.
static void peek_at_file(allowlist_t *self)
{
    version_t now = version_of(self->path);
    if (is_same(now, self->loaded) || is_same(now, self->peeked))
        return;
    self->peeked = now;
    err_t ignored;
    autofree char *text = textfile_read(self->path, KEYS_TEXT_MAX, &ignored);
    if (text)
        keys_read_text(text, &self->sources[SOURCE_FILE], &ignored);
    strv_sort(&self->sources[SOURCE_FILE]);
}

bool allowlist_has(allowlist_t *self, const char *key)
{
    if (self->path && !is_listed(self, key))
        peek_at_file(self);
    return is_listed(self, key);
}

static void on_github_keys(void *self, size_t user, strv_t *keys)
{
    replace(self, SOURCE_GITHUB + user, keys);
}

static bool load_config(allowlist_t *self, const server_config_t *config, err_t *err)
{
    autostrv strv_t keys = {0};
    for (size_t i = 0; i < config->auth.keys.count; i++)
        if (!keys_read_line(config->auth.keys.items[i], &keys, err))
            return err_wrap(err, "%s: auth.ssh.authorized_keys[%zu]", config->path, i);
    replace(self, SOURCE_CONFIG, &keys);
    return true;
}

static bool follow_file(allowlist_t *self, err_t *err)
{
    if (!load_file(self, version_of(self->path), err))
        return err_wrap(err, "auth.ssh.authorized_keys_file");
    ev_timer_start(actor_loop(self->actor), &self->look);
    return true;
}

allowlist_t *allowlist_new(actor_t *actor, key_removed_fn *on_removed, void *context, err_t *err)
{
    const server_config_t *config = actor_config(actor);
    allowlist_t *self = xcalloc(1, sizeof *self);
    *self = (allowlist_t){actor, on_removed, context, .path = config->auth.keys_file};
    self->source_count = SOURCE_GITHUB + config->auth.github_users.count;
    self->sources = xcalloc(self->source_count, sizeof *self->sources);
    ev_timer_init(&self->look, on_look, LOOK_S, LOOK_S);
    self->look.data = self;
    if (!load_config(self, config, err) || (self->path && !follow_file(self, err)))
        allowlist_destroy(&self);
    else if (config->auth.github_users.count)
        self->github = github_new(actor, on_github_keys, self);
    return self;
}

void allowlist_destroy(allowlist_t **allowlist)
{
    allowlist_t *self = *allowlist;
    if (!self)
        return;
    ev_timer_stop(actor_loop(self->actor), &self->look);
    github_destroy(&self->github);
    for (size_t i = 0; i < self->source_count; i++)
        strv_free(&self->sources[i]);
    free(self->sources);
    free_at(allowlist);
}
