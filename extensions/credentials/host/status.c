#include "extensions/credentials/host/status.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/sha256.h"
#include "base/sock.h"
#include "base/text.h"
#include "base/version.h"
#include "extensions/credentials/host/ssh.h"
#include "proto/bundled.h"

#define FOLDER "~/.local/share/shed"
#define STATUS_MAX (4 * MIB)

enum {
    WAIT_MS = 10000
};

static char *socket_path(const char *config_path)
{
    autofree char *usual = path_expand(CONFIG_PATH);
    autofree char *name = str_equal(config_path, usual)
                              ? xstrdup(FOLDER "/host-agent-status.sock")
                              : xasprintf(FOLDER "/host-agent-status-%.12s.sock",
                                          sha256_bytes(config_path, strlen(config_path)).hex);
    return path_expand(name);
}

int status_listen(const char *config_path, int *lock, err_t *err)
{
    autofree char *path = socket_path(config_path), *folder = path_parent(path);
    autofree char *lock_path = xasprintf("%s.lock", path);
    if (!dir_make(folder, err))
        return -1;
    if ((*lock = file_lock(lock_path, false, err)) >= 0)
        return sock_listen_unix(path, err);
    if (errno == EWOULDBLOCK)
        err_set(err, "an agent with %s runs already; see `shed-host-agent status`", config_path);
    return -1;
}

static const char *policy_name(const approval_t *approval)
{
    static const char *const names[] = {
        [POLICY_DENY] = "deny", [POLICY_ALLOW] = "allow", [POLICY_ASK] = "ask"};
    return names[approval->policy];
}

// It fits the socket's buffer, so this never waits.
void status_answer(int listener, const char *config_path, const config_t *config,
                   const servers_t *servers)
{
    autoclose int client = sock_accept(listener);
    autojson json_t *status = json_pack(
        "{s:s,s:i,s:s,s:{s:s,s:s,s:s},s:o}", "version", shed_version, "pid", (int)getpid(),
        "ssh_mode", ssh_mode_name(), "policies", NAMESPACE_SSH, policy_name(&config->ssh.approval),
        NAMESPACE_AWS, policy_name(&config->aws.approval), NAMESPACE_DOCKER,
        policy_name(&config->docker.approval), "servers", servers_status(servers));
    json_put_string(status, "config", config_path);
    json_put_string(status, "audit_log", config->audit_path ? config->audit_path : "stderr");
    json_t *warnings = json_array();
    for (size_t i = 0; i < config->warnings.count; i++)
        json_array_append_new(warnings, json_string(config->warnings.items[i]));
    json_object_set_new(status, "warnings", warnings);
    autofree char *text = json_line(status);
    fd_write_all(client, text, strlen(text));
}

static json_t *fetch(const char *config_path, err_t *err)
{
    autofree char *path = socket_path(config_path);
    autoclose int fd = sock_connect_unix(path, err);
    if (fd < 0) {
        err_set(err, "no agent runs with %s; start one with `shed-host-agent`", config_path);
        return NULL;
    }
    autobuf buf_t text = {0};
    while (buf_len(&text) < STATUS_MAX && poll(&(struct pollfd){fd, POLLIN, 0}, 1, WAIT_MS) == 1 &&
           buf_read(&text, fd, 64 * KIB) > 0)
        continue;
    json_t *status = json_parse_object(buf_data(&text), buf_len(&text), err);
    if (!status)
        err_set(err, "the agent on %s does not answer", path);
    return status;
}

static const char *field(const json_t *object, const char *key)
{
    const char *text = json_get_string(object, key);
    return text ? text : "";
}

// Returns whether all is well with it.
static bool describe_server(const json_t *server, const json_t *policies, buf_t *out)
{
    json_t *namespaces = json_object_get(server, "namespaces");
    bool well = namespaces != NULL;
    buf_printf(out, "\n%s (%s)\n", field(server, "name"), field(server, "url"));
    if (!well)
        buf_printf(out, "  %s\n", field(server, "error"));
    for (void *at = json_object_iter(namespaces); at; at = json_object_iter_next(namespaces, at)) {
        const char *name = json_object_iter_key(at);
        const json_t *line = json_object_iter_value(at);
        well &= str_equal(field(line, "state"), "connected");
        buf_printf(out, "  %-20s%-14sapproval: %s\n", name, field(line, "state"),
                   field(policies, name));
        if (*field(line, "error"))
            buf_printf(out, "    %s\n", field(line, "error"));
    }
    return well;
}

bool status_show(const char *config_path, bool as_json, err_t *err)
{
    autojson json_t *status = fetch(config_path, err);
    if (!status)
        return false;
    autobuf buf_t out = {0};
    buf_printf(&out, "shed-host-agent %s, pid %d\nConfig:    %s\nAudit log: %s\nSSH:       %s\n",
               field(status, "version"), (int)json_get_int(status, "pid"), field(status, "config"),
               field(status, "audit_log"), field(status, "ssh_mode"));
    const json_t *warnings = json_object_get(status, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++)
        if (json_is_string(json_array_get(warnings, i)))
            buf_printf(&out, "Warning:   %s\n", json_string_value(json_array_get(warnings, i)));
    const json_t *servers = json_object_get(status, "servers");
    bool well = true;
    for (size_t i = 0; i < json_array_size(servers); i++)
        well &=
            describe_server(json_array_get(servers, i), json_object_get(status, "policies"), &out);
    autofree char *text =
        as_json ? json_line(status) : text_clean(buf_data(&out), buf_len(&out) - 1, TEXT_LINES);
    puts(text);
    if (json_array_size(servers) == 0)
        return err_set(err, "the agent has no server; add one with `shed server add`");
    return well || err_set(err, "the agent is not connected everywhere");
}
