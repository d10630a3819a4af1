// Rewrites config.yaml: the lock, and the YAML that keeps whatever has not changed.
#include "proto/client_config.h"

#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <yaml.h>

#include "base/clock.h"
#include "base/file.h"

enum {
    SYMLINKS_MAX = 40,
    LOCK_WAIT_S = 30, // a holder needs milliseconds, unless it has been suspended
    LOCK_RETRY_MS = 5,
};

// Unlike realpath(3), this follows a link to a file that does not exist yet.
static char *follow_symlinks(const char *path)
{
    char *target = xstrdup(path);
    char link[PATH_MAX];
    for (int hops = 0; hops < SYMLINKS_MAX; hops++) {
        ssize_t length = readlink(target, link, sizeof link - 1);
        if (length < 0)
            break;
        link[length] = '\0';
        autofree char *folder = path_parent(target);
        free(target);
        target = link[0] == '/' ? xstrdup(link) : path_join(folder, link);
    }
    return target;
}

int client_file_lock(const char *path, char **target, err_t *err)
{
    *target = follow_symlinks(path);
    struct stat status;
    if (lstat(*target, &status) == 0 && !S_ISREG(status.st_mode)) {
        err_set(err, "cannot write %s: it is not a regular file", path);
        return -1;
    }
    autofree char *folder = path_parent(*target);
    autofree char *lock_path = xasprintf("%s.lock", *target);
    if (!dir_make(folder, err))
        return -1;
    int64_t deadline = clock_steady_ms() + LOCK_WAIT_S * SECOND_MS;
    do {
        int lock = file_lock(lock_path, false, err);
        if (lock >= 0 || errno != EWOULDBLOCK)
            return lock;
        poll(NULL, 0, LOCK_RETRY_MS);
    } while (clock_ms_until(deadline) > 0);
    err_set(err, "another shed command has held %s for %d seconds; end it and try again", lock_path,
            LOCK_WAIT_S);
    return -1;
}

client_config_t *client_config_edit(const char *path, err_t *err)
{
    autofree char *target = NULL;
    autoclose int lock = client_file_lock(path, &target, err);
    client_config_t *config = lock < 0 ? NULL : client_config_load(target, err);
    if (config)
        config->lock = fd_take(&lock);
    return config;
}

typedef struct {
    yaml_emitter_t emitter;
    buf_t text;
    bool failed;
} writer_t;

static int on_output(void *text, unsigned char *bytes, size_t length)
{
    buf_append(text, bytes, length);
    return 1;
}

// `made` is the result of the call that filled `event`.
static void emit(writer_t *writer, yaml_event_t *event, int made)
{
    if (made && writer->failed)
        yaml_event_delete(event);
    else if (!made || !yaml_emitter_emit(&writer->emitter, event))
        writer->failed = true;
}

static void emit_scalar(writer_t *writer, const char *text, bool plain)
{
    yaml_event_t event;
    emit(writer, &event,
         yaml_scalar_event_initialize(&event, NULL, NULL, (const yaml_char_t *)text, -1, 1, 1,
                                      plain ? YAML_PLAIN_SCALAR_STYLE
                                            : YAML_DOUBLE_QUOTED_SCALAR_STYLE));
}

// Quotes whatever some reader might take for a number, a date, a truth value or a null, and what is
// not ASCII, as ours refuses an odd space outside quotes.
static void emit_string(writer_t *writer, const char *text)
{
    bool plain = isalpha((unsigned char)text[0]);
    for (const char *at = text; *at; at++)
        plain = plain && isascii(*at);
    const char *const *word = STRINGS("null", "true", "false", "yes", "no", "on", "off", "y", "n");
    for (; *word; word++)
        plain = plain && strcasecmp(text, *word) != 0;
    emit_scalar(writer, text, plain);
}

// Leaves out a member that has no value.
static void emit_member(writer_t *writer, const char *key, const char *text)
{
    if (!text)
        return;
    emit_string(writer, key);
    emit_string(writer, text);
}

static void emit_number(writer_t *writer, const char *key, int number)
{
    autofree char *text = xasprintf("%d", number);
    emit_string(writer, key);
    emit_scalar(writer, text, true);
}

static void emit_time(writer_t *writer, const char *key, int64_t wall_us)
{
    const int64_t second_us = 1000 * SECOND_MS;
    timestamp_t when = timestamp_format(wall_us / second_us * second_us);
    emit_string(writer, key);
    emit_scalar(writer, when.text, true);
}

static void open_map(writer_t *writer)
{
    yaml_event_t event;
    emit(writer, &event,
         yaml_mapping_start_event_initialize(&event, NULL, NULL, 1, YAML_BLOCK_MAPPING_STYLE));
}

static void close_map(writer_t *writer)
{
    yaml_event_t event;
    emit(writer, &event, yaml_mapping_end_event_initialize(&event));
}

// Writes a value as it was read, after its key if it has one.
static void emit_copy(writer_t *writer, const yaml_value_t *value)
{
    yaml_event_t event;
    // Our reader takes a bare "a:b" with no value for a missing space.
    if (value->key && strchr(value->key, ':'))
        emit_scalar(writer, value->key, false);
    else if (value->key)
        emit_string(writer, value->key);
    if (value->kind == YAML_NULL || value->kind == YAML_SCALAR) {
        emit_scalar(writer, value->text ? value->text : "null", value->plain || !value->text);
        return;
    }
    if (value->kind == YAML_MAP)
        open_map(writer);
    else
        emit(writer, &event,
             yaml_sequence_start_event_initialize(&event, NULL, NULL, 1, YAML_ANY_SEQUENCE_STYLE));
    for (size_t i = 0; i < value->count; i++)
        emit_copy(writer, value->items[i]);
    if (value->kind == YAML_MAP)
        close_map(writer);
    else
        emit(writer, &event, yaml_sequence_end_event_initialize(&event));
}

// Copies the members of `map`, which may be NULL, other than those already `written`.
static void emit_others(writer_t *writer, const yaml_value_t *map, const char *const *written)
{
    autostrv strv_t keys = {0};
    strv_extend(&keys, written);
    for (size_t i = 0; map && i < map->count; i++) {
        if (!strv_has(&keys, map->items[i]->key))
            emit_copy(writer, map->items[i]);
    }
}

static void emit_server(writer_t *writer, const client_server_t *server)
{
    if (server->source && !server->changed) {
        emit_copy(writer, server->source);
        return;
    }
    emit_string(writer, server->name);
    open_map(writer);
    emit_member(writer, "host", server->host);
    emit_number(writer, "http_port", server->http_port);
    emit_number(writer, "ssh_port", server->ssh_port);
    if (!server->source)
        emit_time(writer, "added_at", clock_wall_us());
    emit_member(writer, "api_url", server->api_url);
    emit_member(writer, "tls_cert_fingerprint", server->tls_cert_fingerprint);
    emit_member(writer, "control_token", server->control_token);
    if (server->control_token && server->token_expires_us)
        emit_time(writer, "control_token_expires_at", server->token_expires_us);
    emit_others(writer, server->source,
                STRINGS("host", "http_port", "ssh_port", "api_url", "tls_cert_fingerprint",
                        "control_token", "control_token_expires_at"));
    close_map(writer);
}

static void emit_shed(writer_t *writer, const client_shed_t *shed)
{
    if (!shed->changed) {
        emit_copy(writer, shed->source);
        return;
    }
    emit_string(writer, shed->name);
    open_map(writer);
    emit_member(writer, "server", shed->server);
    emit_member(writer, "status", shed->status);
    emit_time(writer, "updated_at", clock_wall_us());
    emit_others(writer, shed->source, STRINGS("server", "status", "updated_at"));
    close_map(writer);
}

static void emit_config(writer_t *writer, const client_config_t *config)
{
    open_map(writer);
    emit_number(writer, "version", CLIENT_CONFIG_VERSION);
    emit_member(writer, "default_server", config->default_server);
    emit_others(writer, config->source, STRINGS("version", "default_server", "servers", "sheds"));
    emit_string(writer, "servers");
    open_map(writer);
    for (size_t i = 0; i < config->server_count; i++)
        emit_server(writer, &config->servers[i]);
    close_map(writer);
    emit_string(writer, "sheds");
    open_map(writer);
    for (size_t i = 0; i < config->shed_count; i++)
        emit_shed(writer, &config->sheds[i]);
    close_map(writer);
    close_map(writer);
}

static bool format_config(const client_config_t *config, buf_t *text, err_t *err)
{
    writer_t writer = {0};
    yaml_event_t event;
    if (!yaml_emitter_initialize(&writer.emitter))
        abort();
    yaml_emitter_set_output(&writer.emitter, on_output, &writer.text);
    yaml_emitter_set_unicode(&writer.emitter, 1);
    yaml_emitter_set_width(&writer.emitter, -1);
    emit(&writer, &event, yaml_stream_start_event_initialize(&event, YAML_UTF8_ENCODING));
    emit(&writer, &event, yaml_document_start_event_initialize(&event, NULL, NULL, NULL, 1));
    emit_config(&writer, config);
    emit(&writer, &event, yaml_document_end_event_initialize(&event, 1));
    emit(&writer, &event, yaml_stream_end_event_initialize(&event));
    yaml_emitter_delete(&writer.emitter);
    *text = writer.text;
    return !writer.failed || err_set(err, "a value cannot be written as YAML");
}

bool client_config_save(const client_config_t *config, err_t *err)
{
    assert(config->lock >= 0);
    autobuf buf_t text = {0};
    // Aliases are written out in full, which can take a file past the limits of the next load.
    autoyaml yaml_value_t *reread =
        format_config(config, &text, err)
            ? yaml_parse("the new text", buf_data(&text), buf_len(&text), err)
            : NULL;
    if (!reread)
        return err_wrap(err, "cannot rewrite %s", config->path);
    return file_replace(config->path, buf_data(&text), buf_len(&text), 0600, err);
}
