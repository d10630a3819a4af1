#include "proto/client_config.h"

#include <arpa/inet.h>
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
#include "base/sock.h"
#include "base/text.h"
#include "proto/token.h"

enum {
    HOST_LENGTH_MAX = 253,
    SYMLINKS_MAX = 40,
    LOCK_WAIT_S = 30, // a holder needs milliseconds, unless it has been suspended
    LOCK_RETRY_MS = 5,
    CREATE_TIMEOUT_MS = 10 * MINUTE_MS,
};

bool client_host_valid(const char *host)
{
    struct in6_addr address;
    if (strchr(host, ':'))
        return inet_pton(AF_INET6, host, &address) == 1;
    for (const char *at = host; *at; at++) {
        if (!isalnum((unsigned char)*at) && !strchr("._-", *at))
            return false;
    }
    return isalnum((unsigned char)host[0]) && strlen(host) <= HOST_LENGTH_MAX;
}

bool client_url_split(const char *url, char **host, int *port)
{
    bool tls = str_starts(url, "https://");
    *host = NULL;
    if (!tls && !str_starts(url, "http://"))
        return false;
    const char *start = strchr(url, '/') + 2;
    autofree char *authority = xstrndup(start, strcspn(start, "/"));
    char *colon = str_ends(authority, "]") ? NULL : strrchr(authority, ':');
    int64_t number = tls ? 443 : 80;
    if (colon)
        *colon = '\0';
    bool bracketed = authority[0] == '[' && str_ends(authority, "]");
    *host = xstrndup(authority + bracketed, strlen(authority) - (bracketed ? 2 : 0));
    bool valid = client_host_valid(*host) && bracketed == (strchr(*host, ':') != NULL) &&
                 (!colon || text_to_int(colon + 1, 1, UINT16_MAX, &number));
    *port = (int)number;
    return valid;
}

bool client_server_is_secure(const client_server_t *server)
{
    return (server->api_url && !str_starts(server->api_url, "http://")) ||
           server->tls_cert_fingerprint || server->control_token;
}

char *client_server_url(const client_server_t *server)
{
    if (server->api_url)
        return xstrndup(server->api_url, strlen(server->api_url) - str_ends(server->api_url, "/"));
    autofree char *endpoint = sock_endpoint(server->host, server->http_port);
    return xasprintf("http://%s", endpoint);
}

int client_server_api_port(const client_server_t *server)
{
    autofree char *host = NULL;
    int port;
    return server->api_url && client_url_split(server->api_url, &host, &port) ? port
                                                                              : server->http_port;
}

const client_server_t *client_config_server(const client_config_t *config, const char *name)
{
    for (size_t i = 0; i < config->server_count; i++) {
        if (str_equal(config->servers[i].name, name))
            return &config->servers[i];
    }
    return NULL;
}

const client_server_t *client_config_default(const client_config_t *config)
{
    if (!config->default_server && config->server_count == 1)
        return &config->servers[0];
    return client_config_server(config, config->default_server);
}

const client_shed_t *client_config_shed(const client_config_t *config, const char *name)
{
    for (size_t i = 0; i < config->shed_count; i++) {
        if (str_equal(config->sheds[i].name, name))
            return &config->sheds[i];
    }
    return NULL;
}

static client_server_t *insert_server(client_config_t *config, const char *name)
{
    config->servers = xrealloc(config->servers, config->server_count + 1, sizeof *config->servers);
    size_t at = config->server_count++;
    for (; at > 0 && strcmp(config->servers[at - 1].name, name) > 0; at--)
        config->servers[at] = config->servers[at - 1];
    config->servers[at] = (client_server_t){.name = xstrdup(name), .config_path = config->path};
    return &config->servers[at];
}

static client_shed_t *append_shed(client_config_t *config, const char *name)
{
    config->sheds = xrealloc(config->sheds, config->shed_count + 1, sizeof *config->sheds);
    config->sheds[config->shed_count] = (client_shed_t){.name = xstrdup(name)};
    return &config->sheds[config->shed_count++];
}

static void drop_server(client_config_t *config, size_t index)
{
    client_server_t *server = &config->servers[index];
    free(server->name);
    free(server->host);
    free(server->api_url);
    free(server->tls_cert_fingerprint);
    free(server->control_token);
    memmove(server, server + 1, (--config->server_count - index) * sizeof *server);
}

static void drop_shed(client_config_t *config, size_t index)
{
    client_shed_t *shed = &config->sheds[index];
    free(shed->name);
    free(shed->server);
    free(shed->status);
    memmove(shed, shed + 1, (--config->shed_count - index) * sizeof *shed);
}

void client_config_add_server(client_config_t *config, const char *name, const char *host,
                              int http_port, int ssh_port)
{
    assert(!client_config_server(config, name) && client_host_valid(host));
    // An only server is the default without being named, and stays so when it gets company.
    const client_server_t *usual = client_config_default(config);
    if (usual || config->server_count == 0)
        str_set(&config->default_server, usual ? usual->name : name);
    client_server_t *server = insert_server(config, name);
    server->host = xstrdup(host);
    server->http_port = http_port;
    server->ssh_port = ssh_port;
}

void client_config_update_server(client_config_t *config, const char *name,
                                 const client_server_t *server)
{
    client_server_t *entry = &config->servers[client_config_server(config, name) - config->servers];
    client_server_t before = *entry;
    entry->http_port = server->http_port;
    entry->ssh_port = server->ssh_port;
    entry->api_url = xstrdup(server->api_url);
    entry->tls_cert_fingerprint = xstrdup(server->tls_cert_fingerprint);
    entry->control_token = xstrdup(server->control_token);
    entry->token_expires_us = server->token_expires_us;
    entry->changed = true;
    // Last, since `server` may have borrowed them.
    free(before.api_url);
    free(before.tls_cert_fingerprint);
    free(before.control_token);
}

void client_config_remove_server(client_config_t *config, const char *name)
{
    const client_server_t *server = client_config_server(config, name);
    if (!server)
        return;
    for (size_t i = config->shed_count; i-- > 0;) {
        if (str_equal(config->sheds[i].server, name))
            drop_shed(config, i);
    }
    if (str_equal(config->default_server, name))
        free_at(&config->default_server);
    drop_server(config, (size_t)(server - config->servers));
    if (config->server_count == 1)
        str_set(&config->default_server, config->servers[0].name);
}

void client_config_put_shed(client_config_t *config, const char *name, const char *server,
                            const char *status)
{
    const client_shed_t *known = client_config_shed(config, name);
    client_shed_t *shed = known ? &config->sheds[known - config->sheds] : append_shed(config, name);
    str_set(&shed->server, server);
    str_set(&shed->status, status);
    shed->changed = true;
}

void client_config_remove_shed(client_config_t *config, const char *name)
{
    const client_shed_t *shed = client_config_shed(config, name);
    if (shed)
        drop_shed(config, (size_t)(shed - config->sheds));
}

// The Go shed writes "" for a string that it does not have.
static bool read_string(const yaml_value_t *map, const char *key, char **out, err_t *err)
{
    bool read = yaml_as_string(yaml_get(map, key), out, err);
    if (str_empty(*out))
        free_at(out);
    return read;
}

// Likewise it writes 0 for a port.
static bool read_port(const yaml_value_t *map, const char *key, int usual, int *out, err_t *err)
{
    bool read = yaml_as_int(yaml_get(map, key), 0, UINT16_MAX, out, err);
    *out = *out ? *out : usual;
    return read;
}

// A token or an expiry that is damaged is as good as none, since a new one can be had.
static bool read_secure(client_server_t *server, const yaml_value_t *entry, err_t *err)
{
    const yaml_value_t *expiry = yaml_get(entry, "control_token_expires_at");
    if (!expiry || !expiry->text || !timestamp_parse(expiry->text, &server->token_expires_us) ||
        server->token_expires_us < 0)
        server->token_expires_us = 0;
    if (!token_valid(server->control_token))
        free_at(&server->control_token);
    cert_pin_t pin;
    if (!server->tls_cert_fingerprint)
        return true;
    if (!cert_pin_parse(text_trim(server->tls_cert_fingerprint), &pin))
        return yaml_fail(yaml_get(entry, "tls_cert_fingerprint"), err,
                         "must be 'sha256:' and 64 hex digits");
    str_set(&server->tls_cert_fingerprint, pin.text);
    return true;
}

static bool read_server(client_server_t *server, const yaml_value_t *entry, err_t *err)
{
    server->source = entry;
    if (!yaml_as_map(entry, err) || !read_string(entry, "host", &server->host, err) ||
        !read_port(entry, "http_port", CLIENT_HTTP_PORT, &server->http_port, err) ||
        !read_port(entry, "ssh_port", CLIENT_SSH_PORT, &server->ssh_port, err) ||
        !read_string(entry, "api_url", &server->api_url, err) ||
        !read_string(entry, "tls_cert_fingerprint", &server->tls_cert_fingerprint, err) ||
        !read_string(entry, "control_token", &server->control_token, err))
        return false;
    if (!server->host)
        return yaml_fail(entry, err, "needs a 'host'");
    if (str_starts(server->host, "[") && str_ends(server->host, "]")) {
        autofree char *bracketed = server->host;
        server->host = xstrndup(bracketed + 1, strlen(bracketed) - 2);
    }
    if (!client_host_valid(server->host))
        return yaml_fail(yaml_get(entry, "host"), err,
                         "must be a host name or an IP address, with no port");
    if (server->api_url && !str_starts(server->api_url, "http://") &&
        !str_starts(server->api_url, "https://"))
        return yaml_fail(yaml_get(entry, "api_url"), err, "must begin with http:// or https://");
    return read_secure(server, entry, err);
}

static bool read_shed(client_shed_t *shed, const yaml_value_t *entry, err_t *err)
{
    shed->source = entry;
    return yaml_as_map(entry, err) && read_string(entry, "server", &shed->server, err) &&
           read_string(entry, "status", &shed->status, err);
}

static bool read_version(const yaml_value_t *value, err_t *err)
{
    int version = 1;
    if (!yaml_as_int(value, 1, INT_MAX, &version, err))
        return false;
    return version <= CLIENT_CONFIG_VERSION ||
           yaml_fail(value, err, "the file has format %d and this shed reads only %d; upgrade shed",
                     version, CLIENT_CONFIG_VERSION);
}

static bool read_config(client_config_t *config, err_t *err)
{
    const yaml_value_t *root = config->source;
    const yaml_value_t *servers = yaml_get(root, "servers"), *sheds = yaml_get(root, "sheds");
    if (!yaml_as_map(root, err) || !read_version(yaml_get(root, "version"), err) ||
        !read_string(root, "default_server", &config->default_server, err) ||
        !yaml_as_duration(yaml_get(root, "create_timeout"), 0, CLIENT_TIMEOUT_MAX_MS,
                          &config->create_timeout_ms, err) ||
        !yaml_as_map(servers, err) || !yaml_as_map(sheds, err))
        return false;
    if (config->create_timeout_ms == 0)
        config->create_timeout_ms = CREATE_TIMEOUT_MS;
    for (size_t i = 0; servers && i < servers->count; i++) {
        if (!read_server(insert_server(config, servers->items[i]->key), servers->items[i], err))
            return false;
    }
    for (size_t i = 0; sheds && i < sheds->count; i++) {
        if (!read_shed(append_shed(config, sheds->items[i]->key), sheds->items[i], err))
            return false;
    }
    return true;
}

client_config_t *client_config_load(const char *path, err_t *err)
{
    client_config_t *config = xcalloc(1, sizeof *config);
    config->lock = -1;
    config->path = xstrdup(path);
    config->source = yaml_load(path, err);
    if ((!config->source && errno != ENOENT) || !read_config(config, err))
        client_config_destroy(&config);
    return config;
}

void client_config_destroy(client_config_t **slot)
{
    client_config_t *config = *slot;
    if (!config)
        return;
    while (config->server_count > 0)
        drop_server(config, config->server_count - 1);
    while (config->shed_count > 0)
        drop_shed(config, config->shed_count - 1);
    free(config->servers);
    free(config->sheds);
    free(config->default_server);
    free(config->path);
    yaml_destroy(&config->source);
    fd_close(&config->lock);
    free_at(slot);
}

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
