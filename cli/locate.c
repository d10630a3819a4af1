#include "cli/locate.h"

#include <arpa/inet.h>
#include <errno.h>
#include <sys/socket.h>

#include "base/file.h"
#include "base/sock.h"
#include "cli/known_hosts.h"
#include "cli/output.h"
#include "proto/errors.h"
#include "proto/names.h"

static bool no_servers(const client_config_t *config, err_t *err)
{
    return err_set(err,
                   "no server is configured in %s\nAdd one with 'shed server add HOST'.\n"
                   "For this machine, run 'shed-server serve', then 'shed server add localhost'.",
                   config->path);
}

static char *server_names(const client_config_t *config)
{
    autostrv strv_t names = {0};
    for (size_t i = 0; i < config->server_count; i++)
        strv_add(&names, config->servers[i].name);
    return strv_join(&names, ", ");
}

const client_server_t *locate_named(const client_config_t *config, const char *name, err_t *err)
{
    const client_server_t *server = client_config_server(config, name);
    if (server)
        return server;
    autofree char *names = server_names(config);
    if (config->server_count == 0)
        err_set(err, "server '%s' not found\nAdd it with 'shed server add HOST'.", name);
    else
        err_set(err, "server '%s' not found\nThe configured servers are: %s.", name, names);
    return NULL;
}

const client_server_t *locate_server(cli_t *cli, err_t *err)
{
    const client_config_t *config = cli_config(cli, err);
    if (!config)
        return NULL;
    if (cli->server_name)
        return locate_named(config, cli->server_name, err);
    const client_server_t *server = client_config_default(config);
    if (!server && config->server_count == 0) {
        no_servers(config, err);
    } else if (!server) {
        autofree char *names = server_names(config);
        err_set(err,
                "none of the configured servers (%s) is the default\n"
                "Name one with --server, or run 'shed server set-default SERVER'.",
                names);
    }
    return server;
}

bool locate_servers(cli_t *cli, bool all, api_survey_t *survey, err_t *err)
{
    if (!all || cli->server_name) {
        const client_server_t *server = locate_server(cli, err);
        if (server)
            api_survey_add(survey, server);
        return server;
    }
    const client_config_t *config = cli_config(cli, err);
    for (size_t i = 0; config && i < config->server_count; i++)
        api_survey_add(survey, &config->servers[i]);
    return config && (config->server_count > 0 || no_servers(config, err));
}

static const client_server_t *last_seen(const client_config_t *config, const char *name)
{
    const client_shed_t *shed = client_config_shed(config, name);
    return shed ? client_config_server(config, shed->server) : NULL;
}

const client_server_t *locate_presumed(const client_config_t *config, const char *name)
{
    const client_server_t *home = last_seen(config, name);
    return home ? home : client_config_default(config);
}

// Only a status that we know goes into the file.
static const char *known_status(const json_t *shed)
{
    static const char *const statuses[] = {"running", "stopped", "starting"};
    for (size_t i = 0; i < ARRAY_LEN(statuses); i++) {
        if (str_equal(json_get_string(shed, "status"), statuses[i]))
            return statuses[i];
    }
    return "error";
}

static bool cache_differs(const client_config_t *config, const char *server, const char *name,
                          const json_t *shed)
{
    const client_shed_t *cached = client_config_shed(config, name);
    bool here = cached && str_equal(cached->server, server);
    return shed ? !here || !str_equal(cached->status, known_status(shed)) : here;
}

void locate_claim(cli_t *cli, const client_server_t *server, const char *name, const json_t *shed)
{
    err_t err;
    // Read afresh, since this command or another may have changed the file.
    autoconfig client_config_t *seen = client_config_load(cli->config_path, &err);
    if (seen && !cache_differs(seen, server->name, name, shed))
        return;
    autoconfig client_config_t *config = client_config_edit(cli->config_path, &err);
    if (config && (!client_config_server(config, server->name) ||
                   !cache_differs(config, server->name, name, shed)))
        return;
    if (config && shed)
        client_config_put_shed(config, name, server->name, known_status(shed));
    else if (config)
        client_config_remove_shed(config, name);
    if (!config || !client_config_save(config, &err))
        out_verbose("The place of shed '%s' was not saved: %s", name, err.text);
}

void locate_remember(cli_t *cli, const client_server_t *server, const char *name,
                     const json_t *shed)
{
    if (!cli->server_name || locate_presumed(cli->config, name) == server)
        locate_claim(cli, server, name, shed);
}

typedef struct {
    cli_t *cli;
    const char *name;
    const api_answer_t *found;
    strv_t having, lacking; // the servers that answered that they have it, and that they do not
    size_t silent;          // how many gave neither answer
    err_t silence;          // that of the server where it was last seen, or else the first
    bool home_is_silent, ambiguous;
} search_t;

// Two entries may be two addresses of one server. Its host key does not prove that alone, since a
// copied machine has it too.
static bool is_same_shed(const api_answer_t *one, const api_answer_t *other)
{
    for (const char *const *key = STRINGS("created_at", "started_at"); *key; key++)
        if (!str_equal(json_get_string(one->body, *key), json_get_string(other->body, *key)))
            return false;
    autofree char *path = path_expand(KNOWN_HOSTS_PATH);
    autofree char *label = known_hosts_label(one->server->host, one->server->ssh_port);
    autofree char *other_label = known_hosts_label(other->server->host, other->server->ssh_port);
    return known_hosts_share_key(path, label, other_label);
}

static void note_found(search_t *search, const api_answer_t *answer)
{
    search->ambiguous |= search->found && !is_same_shed(search->found, answer);
    if (!search->found || answer->server == locate_presumed(search->cli->config, search->name))
        search->found = answer;
    strv_add(&search->having, answer->server->name);
}

static void search_in(search_t *search, api_survey_t *survey)
{
    autofree char *path = xasprintf("sheds/%s", search->name);
    api_survey_run(survey, path);
    const client_server_t *home = last_seen(search->cli->config, search->name);
    for (size_t i = 0; i < survey->count; i++) {
        const api_answer_t *answer = &survey->answers[i];
        if (answer->body) {
            note_found(search, answer);
        } else if (answer->err.code == ERR_SHED_NOT_FOUND) {
            strv_add(&search->lacking, answer->server->name);
            locate_remember(search->cli, answer->server, search->name, NULL);
        } else {
            if (search->silent++ == 0 || answer->server == home)
                search->silence = answer->err;
            search->home_is_silent |= answer->server == home;
        }
    }
}

static void explain_search(const search_t *search, err_t *err)
{
    autofree char *lacking = strv_join(&search->lacking, "', '");
    bool several = search->lacking.count > 1;
    if (search->silent && search->lacking.count == 0)
        *err = search->silence;
    else if (search->silent)
        err_set(err, "shed '%s' not found on '%s', and %s", search->name, lacking,
                search->silence.text);
    else
        err_code(err, ERR_SHED_NOT_FOUND,
                 "shed '%s' not found on server%s '%s'\n"
                 "See your sheds with 'shed list%s', or make it with 'shed create %s'.",
                 search->name, several ? "s" : "", lacking,
                 search->cli->config->server_count > 1 ? " --all" : "", search->name);
}

static const client_server_t *conclude(const search_t *search, err_t *err)
{
    if (search->ambiguous) {
        autofree char *having = strv_join(&search->having, "', '");
        err_set(err,
                "the name '%s' is ambiguous: servers '%s' each have such a shed\n"
                "Say which you mean, as in '--server %s'.",
                search->name, having, search->having.items[0]);
        return NULL;
    }
    // While its own server is down, a namesake elsewhere must not be taken for the shed.
    if (search->home_is_silent) {
        *err = search->silence;
        return NULL;
    }
    if (!search->found) {
        explain_search(search, err);
        return NULL;
    }
    const client_server_t *server = search->found->server;
    if (search->silent)
        out_warn("using shed '%s' on server '%s', but %s", search->name, server->name,
                 search->silence.text);
    locate_remember(search->cli, server, search->name, search->found->body);
    return server;
}

const client_server_t *locate_shed(cli_t *cli, const char *name, err_t *err)
{
    autosurvey api_survey_t survey = {0};
    if (!name_check_shed(name, err) || !locate_servers(cli, true, &survey, err))
        return NULL;
    search_t search = {.cli = cli, .name = name};
    search_in(&search, &survey);
    const client_server_t *server = conclude(&search, err);
    strv_free(&search.having);
    strv_free(&search.lacking);
    return server;
}

// The Go shed does not tell, and comes after any server that does.
static int64_t free_memory(const api_answer_t *answer)
{
    const json_t *value = json_object_get(answer->body, "memory_available_mb");
    return json_is_integer(value) ? json_integer_value(value) : -1;
}

const client_server_t *locate_for_create(cli_t *cli, err_t *err)
{
    const client_config_t *config = cli_config(cli, err);
    if (!config)
        return NULL;
    if (!str_equal(cli->server_name, "auto") || client_config_server(config, "auto") ||
        config->server_count == 0)
        return locate_server(cli, err);
    autosurvey api_survey_t survey = {0};
    for (size_t i = 0; i < config->server_count; i++)
        api_survey_add(&survey, &config->servers[i]);
    survey.identified = true;
    api_survey_run(&survey, "info");
    const api_answer_t *best = NULL;
    for (const api_answer_t *each = survey.answers; each < survey.answers + survey.count; each++) {
        if (!each->body)
            out_warn("%s", each->err.text);
        else if (free_memory(each) < 0)
            out_warn("server '%s' does not tell its free memory", each->server->name);
        if (each->body && (!best || free_memory(each) > free_memory(best)))
            best = each;
    }
    if (!best)
        err_set(err,
                "no server answered, so none can be picked\nSee them with 'shed server list'.");
    return best ? best->server : NULL;
}

// A server on this machine is often simply not running, and finding that out takes microseconds.
// We can then say what to do, which ssh cannot.
static bool is_down_locally(const client_server_t *server)
{
    if (!str_equal(server->host, "localhost") && !str_equal(server->host, "127.0.0.1"))
        return false;
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons((uint16_t)server->http_port),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    autoclose int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (fd < 0)
        return false;
    fd_set_nonblocking(fd, true);
    if (connect(fd, (struct sockaddr *)&address, sizeof address) == 0)
        return false;
    int cause = errno;
    if (cause == EINPROGRESS)
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){sizeof cause});
    return cause == ECONNREFUSED;
}

const client_server_t *locate_shed_for_ssh(cli_t *cli, const char *name, err_t *err)
{
    const client_config_t *config = name_check_shed(name, err) ? cli_config(cli, err) : NULL;
    if (!config)
        return NULL;
    const client_server_t *cached = last_seen(config, name);
    bool certain = cached && (cli->server_name ? str_equal(cli->server_name, cached->name)
                                               : config->server_count == 1);
    if (certain && !client_server_is_secure(cached) && !is_down_locally(cached))
        return cached;
    return locate_shed(cli, name, err);
}
