// The server commands: add, update, list, remove and set-default.
#include <ctype.h>
#include <string.h>

#include "base/text.h"
#include "cli/commands.h"
#include "cli/interview.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/table.h"
#include "proto/errors.h"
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

// Takes --port and --https-port. `port` is one that was written with the host, or 0.
static bool read_ports(const args_t *args, bool tls, int64_t port, interview_t *interview,
                       err_t *err)
{
    bool has_https = args_count(args, "https-port");
    tls |= has_https;
    int64_t chosen = port;
    if (!args_int(args, has_https ? "https-port" : "port", 1, UINT16_MAX, &chosen, err))
        return false;
    if (port && chosen != port)
        return err_set(err, "'%s' and --%s name different ports; give only one",
                       args_operand(args, 0), has_https ? "https-port" : "port");
    if (tls && (chosen || !client_server_is_secure(&interview->server)))
        interview_use_tls(interview, chosen ? (int)chosen : CLIENT_HTTPS_PORT);
    else if (chosen)
        interview->server.http_port = (int)chosen;
    return true;
}

// Takes HOST, HOST:PORT, an IPv6 address with or without brackets, and the same after a scheme.
static bool read_address(const args_t *args, interview_t *interview, err_t *err)
{
    const char *given = args_operand(args, 0);
    bool tls = str_starts(given, "https://");
    const char *start = tls || str_starts(given, "http://") ? strchr(given, '/') + 2 : given;
    autofree char *copy = xstrndup(start, strlen(start) - str_ends(start, "/"));
    char *host = copy, *colon = strrchr(copy, ':');
    bool has_port = colon && colon > copy && (colon[-1] == ']' || colon == strchr(copy, ':'));
    if (has_port)
        *colon = '\0';
    if (host[0] == '[' && str_ends(host, "]")) {
        host[strlen(host) - 1] = '\0';
        host++;
    }
    int64_t port = 0;
    if (!client_host_valid(host) || (has_port && !text_to_int(colon + 1, 1, UINT16_MAX, &port)))
        return err_set(err,
                       "invalid host '%s': give a host name or an IP address, such as "
                       "localhost or lab.example:8080",
                       given);
    interview->server.host = xstrdup(host);
    interview->server.http_port = CLIENT_HTTP_PORT;
    tls |= args_count(args, "secure") || args_count(args, "tls-fingerprint");
    return read_ports(args, tls, port, interview, err);
}

static bool choose_name(const interview_t *interview, char **name, err_t *err)
{
    if (!*name && !server_name_valid(interview->own_name))
        return err_set(err, "the server's own name cannot be used here; choose one with --name");
    if (!*name)
        *name = xstrdup(interview->own_name);
    return true;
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

// Another server in `config` that has the same SSH address, and so the same pin.
static const client_server_t *pin_sharer(const client_config_t *config, const char *name,
                                         const client_server_t *server)
{
    for (size_t i = 0; i < config->server_count; i++) {
        const client_server_t *other = &config->servers[i];
        if (!str_equal(other->name, name) && other->ssh_port == server->ssh_port &&
            strcasecmp(other->host, server->host) == 0)
            return other;
    }
    return NULL;
}

static bool find_pin(const interview_t *interview, pin_t *pin, err_t *err)
{
    autofree char *path = cli_path(KNOWN_HOSTS_PATH, err);
    autofree char *label = known_hosts_label(interview->server.host, interview->server.ssh_port);
    return path && known_hosts_find(path, label, &interview->key, pin, err);
}

// A server chooses the SSH port that it names, and must not replace the pin of its neighbour.
static bool pin_key(const client_config_t *config, const char *name, const interview_t *interview,
                    err_t *err)
{
    const client_server_t *server = &interview->server;
    autofree char *path = cli_path(KNOWN_HOSTS_PATH, err);
    autofree char *label = known_hosts_label(server->host, server->ssh_port);
    pin_t pin;
    if (!path || !find_pin(interview, &pin, err))
        return false;
    const client_server_t *sharer = pin_sharer(config, name, server);
    if (sharer && (pin == PIN_OTHER || pin == PIN_UNKNOWN))
        return err_set(err,
                       "server '%s' already uses %s, and this is not the host key pinned for it\n"
                       "If you know that its key has changed, first run 'shed server remove %s'.",
                       sharer->name, label, sharer->name);
    if (pin == PIN_OTHER)
        out_warn("%s had another host key before; replacing it", label);
    return pin == PIN_SAME || known_hosts_set(path, label, &interview->key, err);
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
    json_put_int(entry, "https_port",
                 str_starts(url, "https://") ? client_server_api_port(server) : 0);
    json_put_string(entry, "tls_cert_fingerprint", server->tls_cert_fingerprint);
    return entry;
}

static void show_pins(const interview_t *interview)
{
    out_line("Pinned its SSH host key: %s", interview->key.fingerprint);
    if (interview->server.tls_cert_fingerprint)
        out_line("Pinned its TLS certificate: %s", interview->server.tls_cert_fingerprint);
}

static bool save_server(cli_t *cli, const char *name, const interview_t *interview, err_t *err)
{
    const client_server_t *server = &interview->server;
    autoconfig client_config_t *config = client_config_edit(cli->config_path, err);
    if (!config || !check_name_free(config, name, err) || !pin_key(config, name, interview, err))
        return false;
    client_config_add_server(config, name, server->host, server->http_port, server->ssh_port);
    client_config_update_server(config, name, server);
    if (!client_config_save(config, err))
        return false;
    autojson json_t *details = describe_server(config, client_config_server(config, name));
    json_put_string(details, "fingerprint", interview->key.fingerprint);
    out_changed(&(change_t){"added", name, NULL, details}, "Added server '%s' at %s%s", name,
                json_get_string(details, "endpoint"),
                str_equal(config->default_server, name) ? " as the default" : "");
    show_pins(interview);
    return true;
}

static bool run_add(const args_t *args, err_t *err)
{
    autofree char *name = xstrdup(args_value(args, "name"));
    if (name && !server_name_valid(name))
        return err_set(err, "invalid server name '%s': " SERVER_NAME_RULE, name);
    const client_config_t *config = cli_config(args->context, err);
    autointerview interview_t interview = {0};
    bool trusted;
    if (!config || !read_address(args, &interview, err) ||
        !interview_ask(&interview, args, !str_starts(args_operand(args, 0), "http://"), err) ||
        !choose_name(&interview, &name, err) || !check_name_free(config, name, err) ||
        !interview_trust(&interview, args, false, &trusted, err))
        return false;
    if (!trusted)
        out_line("Cancelled.");
    return !trusted || (interview_bootstrap(&interview, err) &&
                        save_server(args->context, name, &interview, err));
}

static const args_command_t add_command = {
    .name = "add",
    .operands = "HOST",
    .summary = "Add a server and pin its SSH host key",
    .details =
        "On a terminal, it shows the key's fingerprint and asks; in a script, it trusts the\n"
        "key. For a server in secure mode it also pins the TLS certificate, and gets a token\n"
        "with your SSH key. The first server becomes the default.",
    .flags = ARGS_FLAGS({"name", 'n', "NAME", "What to call it (default: its own name)"},
                        {"port", 'p', "PORT", "Its HTTP port (default 8080)"},
                        {"https-port", 0, "PORT", "Its HTTPS port (default 8443)"},
                        {"secure", 0, NULL, "Never try plain HTTP"},
                        {"fingerprint", 0, "SHA256:...", "Accept only this host key"},
                        {"tls-fingerprint", 0, "sha256:...", "Accept only this certificate"},
                        {"trust-on-first-use", 0, NULL, "Accept its host key without asking"}),
    .examples = "shed server add localhost\n"
                "shed server add lab.example --port 9000 --name lab\n"
                "shed server add lab.example --secure",
    .run = run_add,
};

static void print_servers(const json_t *entries)
{
    autotable table_t table = {0};
    table_row(&table, STRINGS("NAME", "ENDPOINT", "SSH", "SECURITY", "STATUS", "DEFAULT"));
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        table_cell(&table, json_get_string(entry, "name"));
        table_cell(&table, json_get_string(entry, "endpoint"));
        table_cellf(&table, "%d", (int)json_get_int(entry, "ssh_port"));
        table_cell(&table, json_get_string(entry, "security"));
        table_cell(&table, json_get_string(entry, "status"));
        table_cell(&table, json_is_true(json_object_get(entry, "default")) ? "*" : "");
        table_end_row(&table);
    }
    table_print(&table);
}

static bool run_list(const args_t *args, err_t *err)
{
    const client_config_t *config = cli_config(args->context, err);
    autosurvey api_survey_t survey = {.identified = true};
    if (!config || (config->server_count > 0 && !locate_servers(args->context, true, &survey, err)))
        return false;
    api_survey_run(&survey, "info");
    autojson json_t *entries = json_array();
    for (size_t i = 0; i < survey.count; i++) {
        const api_answer_t *answer = &survey.answers[i];
        json_t *entry = describe_server(config, answer->server);
        json_put_string(entry, "status", answer->body ? "online" : "offline");
        json_array_append_new(entries, entry);
        if (!answer->body &&
            (answer->err.code == ERR_FORBIDDEN || answer->err.code == ERR_UNAUTHORIZED))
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
    .summary = "List the servers, and whether each can be used",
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

// Saves `server`, and the host key of `interview` if that is not NULL.
static bool save_update(cli_t *cli, const char *name, const client_server_t *server,
                        const interview_t *interview, err_t *err)
{
    autoconfig client_config_t *config = edit_server(cli, name, err);
    if (!config || (interview && !pin_key(config, name, interview, err)))
        return false;
    client_config_update_server(config, name, server);
    if (!client_config_save(config, err))
        return false;
    autojson json_t *details = describe_server(config, client_config_server(config, name));
    out_changed(&(change_t){"updated", name, NULL, details}, "Updated server '%s' at %s", name,
                json_get_string(details, "endpoint"));
    if (interview)
        show_pins(interview);
    return true;
}

static bool repin(const args_t *args, const client_server_t *known, err_t *err)
{
    cert_pin_t pin;
    if (!interview_read_pin(args, &pin, err))
        return false;
    if (!*pin.text || args_count(args, "fingerprint") || args_count(args, "port") ||
        args_count(args, "https-port"))
        return err_set(err, "give --refetch to ask the server, or only --tls-fingerprint");
    if (!known->api_url || !str_starts(known->api_url, "https://"))
        return err_set(err, "server '%s' does not use TLS; if it has begun to, add --refetch",
                       known->name);
    // The token was minted for whoever had the old certificate.
    client_server_t server = *known;
    server.tls_cert_fingerprint = pin.text;
    server.control_token = NULL;
    return save_update(args->context, known->name, &server, NULL, err);
}

// An entry that uses TLS goes on doing so, whatever answers.
static bool refetch(const args_t *args, const client_server_t *known, err_t *err)
{
    autointerview interview_t interview = {.server = {.host = xstrdup(known->host),
                                                      .http_port = known->http_port,
                                                      .api_url = xstrdup(known->api_url)}};
    bool tls = client_server_is_secure(known) || args_count(args, "tls-fingerprint");
    if (!tls && args_count(args, "port"))
        free_at(&interview.server.api_url);
    pin_t pin;
    if (!read_ports(args, tls, 0, &interview, err) || !interview_ask(&interview, args, true, err) ||
        !find_pin(&interview, &pin, err))
        return false;
    // The host key that is pinned already needs nobody's word, and will vouch for the certificate.
    // It must be at the same port, or a neighbour on that host could take the entry over.
    bool moved = interview.server.ssh_port != known->ssh_port, trusted = true;
    if ((pin != PIN_SAME || moved || args_count(args, "fingerprint")) &&
        !interview_trust(&interview, args, pin != PIN_NONE || moved || tls, &trusted, err))
        return false;
    if (!trusted)
        out_line("Cancelled.");
    return !trusted ||
           (interview_bootstrap(&interview, err) &&
            save_update(args->context, known->name, &interview.server, &interview, err));
}

static bool run_update(const args_t *args, err_t *err)
{
    const client_config_t *config = cli_config(args->context, err);
    const client_server_t *known = config ? locate_named(config, args_operand(args, 0), err) : NULL;
    return known && (args_count(args, "refetch") ? refetch : repin)(args, known, err);
}

static const args_command_t update_command = {
    .name = "update",
    .operands = "SERVER",
    .summary = "Accept a server's new certificate, host key or ports",
    .details =
        "--refetch takes a new certificate without asking if the pinned SSH host key vouches\n"
        "for it. A new host key needs a fingerprint, --trust-on-first-use, or your word on a\n"
        "terminal.",
    .flags = ARGS_FLAGS({"refetch", 0, NULL, "Ask the server for all of them again"},
                        {"tls-fingerprint", 0, "sha256:...", "Pin this certificate"},
                        {"fingerprint", 0, "SHA256:...", "Accept only this host key"},
                        {"trust-on-first-use", 0, NULL, "Accept its host key without asking"},
                        {"port", 'p', "PORT", "Its new HTTP port"},
                        {"https-port", 0, "PORT", "Its new HTTPS port"}),
    .examples = "shed server update lab --refetch\n"
                "shed server update lab --refetch --https-port 9443",
    .run = run_update,
};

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
    .commands = ARGS_COMMANDS(&add_command, &update_command, &list_servers_command, &remove_command,
                              &set_default_command),
    .examples = "shed server add localhost\n"
                "shed server list",
};
