// The server commands: add, list, remove and set-default.
#include <ctype.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "cli/commands.h"
#include "cli/known_hosts.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/table.h"
#include "proto/names.h"

#define SERVER_NAME_RULE "use up to 63 letters, digits, dots, hyphens and underscores"

static bool server_name_valid(const char *name)
{
    if (!name || !isalnum((unsigned char)name[0]) || strlen(name) > NAME_LENGTH_MAX)
        return false;
    while (isalnum((unsigned char)*name) || (*name && strchr("._-", *name)))
        name++;
    return !*name;
}

// Takes HOST, HOST:PORT, an IPv6 address with or without brackets, and the same after "http://".
static bool read_address(const args_t *args, client_server_t *server, err_t *err)
{
    const char *given = args_operand(args, 0);
    if (str_starts(given, "https://") || args_count(args, "secure") ||
        args_count(args, "https-port") || args_count(args, "tls-fingerprint"))
        return api_refuse_secure(given, err);
    const char *start = given + (str_starts(given, "http://") ? strlen("http://") : 0);
    autofree char *copy = xstrndup(start, strlen(start) - str_ends(start, "/"));
    char *host = copy, *colon = strrchr(copy, ':');
    bool has_port = colon && colon > copy && (colon[-1] == ']' || colon == strchr(copy, ':'));
    if (has_port)
        *colon = '\0';
    if (host[0] == '[' && str_ends(host, "]")) {
        host[strlen(host) - 1] = '\0';
        host++;
    }
    int64_t port = CLIENT_HTTP_PORT;
    if (!client_host_valid(host) || (has_port && !text_to_int(colon + 1, 1, UINT16_MAX, &port)))
        return err_set(err,
                       "invalid host '%s': give a host name or an IP address, such as "
                       "localhost or lab.example:8080",
                       given);
    int64_t written = port;
    if (!args_int(args, "port", 1, UINT16_MAX, &port, err))
        return false;
    if (has_port && port != written)
        return err_set(err, "'%s' and --port name different ports; give only one", given);
    server->host = xstrdup(host);
    server->http_port = (int)port;
    return true;
}

// Learns the server's SSH port, its host key and, unless `*name` is set, its name.
static bool interview(client_server_t *server, char **name, host_key_t *key, err_t *err)
{
    autojson json_t *info = api_get(server, "info", err);
    if (!info)
        return false;
    if (str_equal(json_get_string(info, "auth_mode"), "secure"))
        return api_refuse_secure(server->host, err);
    int64_t ssh_port = json_get_int(info, "ssh_port");
    if (ssh_port < 1 || ssh_port > UINT16_MAX)
        return err_set(err, "%s names no valid SSH port; check that %d is shed-server's HTTP port",
                       server->host, server->http_port);
    server->ssh_port = (int)ssh_port;
    if (!*name && !server_name_valid(json_get_string(info, "name")))
        return err_set(err, "the server's own name cannot be used here; choose one with --name");
    if (!*name)
        *name = xstrdup(json_get_string(info, "name"));
    autojson json_t *answer = api_get(server, "ssh-host-key", err);
    return answer && (host_key_parse(json_get_string(answer, "host_key"), key, err) ||
                      err_wrap(err, "cannot use the SSH host key that %s sent", server->host));
}

static bool check_name_free(const client_config_t *config, const char *name, err_t *err)
{
    const client_server_t *holder = client_config_server(config, name);
    if (!holder)
        return true;
    autofree char *url = client_server_url(holder);
    return err_set(err,
                   "server '%s' already exists, at %s\n"
                   "Choose another name with --name, or first run 'shed server remove %s'.",
                   name, url, name);
}

// Sets `*trusted` false if a person declines.
static bool decide_trust(const args_t *args, const char *host, const host_key_t *key, bool *trusted,
                         err_t *err)
{
    const char *expected = args_value(args, "fingerprint");
    *trusted = true;
    if (expected)
        return str_equal(expected, key->fingerprint) ||
               str_equal(expected, key->fingerprint + strlen("SHA256:")) ||
               err_set(err,
                       "the SSH host key of %s has the fingerprint %s, not '%s'\n"
                       "Nothing was added. This may not be the server that you meant.",
                       host, key->fingerprint, expected);
    if (args_count(args, "trust-on-first-use"))
        return true;
    if (out_is_json())
        return err_set(err,
                       "--json cannot ask whether to trust the host key %s; "
                       "add --fingerprint or --trust-on-first-use",
                       key->fingerprint);
    if (isatty(STDIN_FILENO))
        *trusted = out_confirm("The SSH host key of %s is %s.\nTrust it?", host, key->fingerprint);
    return true;
}

// Another server in `config` that has the same SSH address, and so the same pin.
static const client_server_t *pin_sharer(const client_config_t *config,
                                         const client_server_t *server)
{
    for (size_t i = 0; i < config->server_count; i++) {
        const client_server_t *other = &config->servers[i];
        if (other->ssh_port == server->ssh_port && strcasecmp(other->host, server->host) == 0)
            return other;
    }
    return NULL;
}

// A server chooses the SSH port that it names, and must not replace the pin of its neighbour.
static bool pin_key(const client_config_t *config, const client_server_t *server,
                    const host_key_t *key, err_t *err)
{
    autofree char *path = cli_path(KNOWN_HOSTS_PATH, err);
    autofree char *label = known_hosts_label(server->host, server->ssh_port);
    pin_t pin;
    if (!path || !known_hosts_find(path, label, key, &pin, err))
        return false;
    const client_server_t *sharer = pin_sharer(config, server);
    if (sharer && (pin == PIN_OTHER || pin == PIN_UNKNOWN))
        return err_set(err,
                       "server '%s' already uses %s, and this is not the host key pinned for it\n"
                       "If you know that its key has changed, first run 'shed server remove %s'.",
                       sharer->name, label, sharer->name);
    if (pin == PIN_OTHER)
        out_warn("%s had another host key before; replacing it", label);
    return pin == PIN_SAME || known_hosts_set(path, label, key, err);
}

static json_t *describe_server(const client_config_t *config, const client_server_t *server)
{
    autofree char *url = client_server_url(server);
    const char *security = !client_server_is_secure(server) ? "open"
                           : server->tls_cert_fingerprint   ? "secure"
                                                            : "unpinned";
    json_t *entry =
        json_pack("{s:s,s:s,s:s,s:i,s:i,s:s,s:b,s:b}", "name", server->name, "host", server->host,
                  "endpoint", url, "http_port", server->http_port, "ssh_port", server->ssh_port,
                  "security", security, "tls_pinned", server->tls_cert_fingerprint != NULL,
                  "default", server == client_config_default(config));
    int64_t https_port = 0;
    if (str_starts(url, "https://") &&
        !text_to_int(strrchr(url, ':') + 1, 1, UINT16_MAX, &https_port))
        https_port = 443;
    json_put_int(entry, "https_port", https_port);
    json_put_string(entry, "tls_cert_fingerprint", server->tls_cert_fingerprint);
    return entry;
}

static bool save_server(cli_t *cli, const char *name, const client_server_t *server,
                        const host_key_t *key, err_t *err)
{
    autoconfig client_config_t *config = client_config_edit(cli->config_path, err);
    if (!config || !check_name_free(config, name, err) || !pin_key(config, server, key, err))
        return false;
    client_config_add_server(config, name, server->host, server->http_port, server->ssh_port);
    if (!client_config_save(config, err))
        return false;
    autojson json_t *details = describe_server(config, client_config_server(config, name));
    json_put_string(details, "fingerprint", key->fingerprint);
    out_changed(&(change_t){"added", name, NULL, details}, "Added server '%s' at %s%s", name,
                json_get_string(details, "endpoint"),
                str_equal(config->default_server, name) ? " as the default" : "");
    out_line("Pinned its SSH host key: %s", key->fingerprint);
    return true;
}

static bool run_add(const args_t *args, err_t *err)
{
    autofree char *name = xstrdup(args_value(args, "name"));
    if (name && !server_name_valid(name))
        return err_set(err, "invalid server name '%s': " SERVER_NAME_RULE, name);
    const client_config_t *config = cli_config(args->context, err);
    client_server_t server = {0};
    host_key_t key;
    bool trusted = false;
    bool done = config && read_address(args, &server, err) &&
                interview(&server, &name, &key, err) && check_name_free(config, name, err) &&
                decide_trust(args, server.host, &key, &trusted, err) &&
                (!trusted || save_server(args->context, name, &server, &key, err));
    if (done && !trusted)
        out_line("Cancelled.");
    free(server.host);
    return done;
}

static const args_command_t add_command = {
    .name = "add",
    .operands = "HOST",
    .summary = "Add a server and pin its SSH host key",
    .details =
        "On a terminal, it shows the key's fingerprint and asks; in a script, it trusts the\n"
        "key. The first server becomes the default.",
    .flags = ARGS_FLAGS({"name", 'n', "NAME", "What to call it (default: its own name)"},
                        {"port", 'p', "PORT", "Its HTTP port (default 8080)"},
                        {"fingerprint", 0, "SHA256:...", "Accept only this host key"},
                        {"trust-on-first-use", 0, NULL, "Accept its host key without asking"},
                        {"secure", 0, NULL, NULL}, {"https-port", 0, "PORT", NULL},
                        {"tls-fingerprint", 0, "sha256:...", NULL}),
    .examples = "shed server add localhost\n"
                "shed server add lab.example --port 9000 --name lab",
    .run = run_add,
};

static void print_servers(const json_t *entries)
{
    autotable table_t table = {0};
    table_row(&table, STRINGS("NAME", "HOST", "HTTP", "SSH", "STATUS", "DEFAULT"));
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        table_cell(&table, json_get_string(entry, "name"));
        table_cell(&table, json_get_string(entry, "host"));
        table_cellf(&table, "%d", (int)json_get_int(entry, "http_port"));
        table_cellf(&table, "%d", (int)json_get_int(entry, "ssh_port"));
        table_cell(&table, json_get_string(entry, "status"));
        table_cell(&table, json_is_true(json_object_get(entry, "default")) ? "*" : "");
        table_end_row(&table);
    }
    table_print(&table);
}

static bool run_list(const args_t *args, err_t *err)
{
    const client_config_t *config = cli_config(args->context, err);
    autosurvey api_survey_t survey = {0};
    if (!config || (config->server_count > 0 && !locate_servers(args->context, true, &survey, err)))
        return false;
    api_survey_run(&survey, "info");
    autojson json_t *entries = json_array();
    for (size_t i = 0; i < survey.count; i++) {
        const api_answer_t *answer = &survey.answers[i];
        json_t *entry = describe_server(config, answer->server);
        json_put_string(entry, "status", answer->body ? "online" : "offline");
        json_array_append_new(entries, entry);
        if (client_server_is_secure(answer->server))
            out_warn("%s", answer->err.text);
        else if (!answer->body)
            out_verbose("%s", answer->err.text);
    }
    if (out_is_json())
        out_json(entries);
    else if (survey.count > 0)
        print_servers(entries);
    else
        out_line("No servers. Add one with: shed server add HOST");
    return true;
}

static const args_command_t list_servers_command = {
    .name = "list",
    .alias = "ls",
    .summary = "List the servers, and whether each answers",
    .examples = "shed server list",
    .run = run_list,
};

// Opens the config for a change to one of its servers.
static client_config_t *edit_server(cli_t *cli, const char *name, err_t *err)
{
    // Looking first leaves no folder or lock file behind for a mistyped name.
    const client_config_t *seen = cli_config(cli, err);
    if (!seen || !locate_named(seen, name, err))
        return NULL;
    client_config_t *config = client_config_edit(cli->config_path, err);
    if (config && !locate_named(config, name, err))
        client_config_destroy(&config);
    return config;
}

static bool run_remove(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    autoconfig client_config_t *config = edit_server(args->context, name, err);
    if (!config)
        return false;
    client_config_remove_server(config, name);
    if (!client_config_save(config, err))
        return false;
    out_changed(&(change_t){.action = "removed", .name = name},
                "Removed server '%s'; its sheds are untouched", name);
    if (config->server_count > 0 && !client_config_default(config))
        out_line("Choose a new default with: shed server set-default SERVER");
    return true;
}

static const args_command_t remove_command = {
    .name = "remove",
    .alias = "rm",
    .operands = "SERVER",
    .summary = "Forget a server, leaving its sheds as they are",
    .examples = "shed server remove lab",
    .run = run_remove,
};

static bool run_set_default(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    autoconfig client_config_t *config = edit_server(args->context, name, err);
    if (!config)
        return false;
    str_set(&config->default_server, name);
    if (!client_config_save(config, err))
        return false;
    out_changed(&(change_t){.action = "set-default", .name = name},
                "The default server is now '%s'", name);
    return true;
}

static const args_command_t set_default_command = {
    .name = "set-default",
    .operands = "SERVER",
    .summary = "Choose the server that is used without --server",
    .examples = "shed server set-default lab",
    .run = run_set_default,
};

const args_command_t server_command = {
    .name = "server",
    .summary = "Manage the servers that your sheds run on",
    .commands =
        ARGS_COMMANDS(&add_command, &list_servers_command, &remove_command, &set_default_command),
    .examples = "shed server add localhost\n"
                "shed server list",
};
