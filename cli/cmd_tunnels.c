// Commands that reach a shed's ports: tunnels and ports.
#include <stdio.h>
#include <unistd.h>

#include "base/sock.h"
#include "cli/commands.h"
#include "cli/forwards.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/table.h"
#include "cli/tunnel_background.h"
#include "proto/errors.h"

#define PLAN_FLAGS                                                                                 \
    {"profile", 'p', "PROFILE", "A profile from " TUNNEL_CONFIG_PATH "; may be repeated"},         \
        {"tunnel", 't', "[LOCAL:]PORT", "A port to forward; may be repeated"},                     \
    {                                                                                              \
        "auto", 0, NULL, "Also forward each port for as long as the shed listens on it"            \
    }

typedef struct {
    tunnel_spec_t spec;
    char *label;
} plan_t;

#define autoplan __attribute__((cleanup(plan_free)))

static void plan_free(plan_t *plan)
{
    mappings_free(&plan->spec.mappings);
    free(plan->label);
}

static bool make_plan(const args_t *args, plan_t *plan, err_t *err)
{
    tunnel_spec_t *spec = &plan->spec;
    spec->shed = args_operand(args, 0);
    spec->automatic = args_count(args, "auto");
    autostrv strv_t profiles = {0}, explicit = {0};
    args_values(args, "profile", &profiles);
    args_values(args, "tunnel", &explicit);
    const tunnel_wish_t wish = {spec->shed, profiles, explicit, spec->automatic};
    autofree char *path = cli_path(TUNNEL_CONFIG_PATH, err);
    return path && (spec->server = locate_shed(args->context, spec->shed, err)) &&
           tunnel_config_resolve(path, &wish, &spec->mappings, &plan->label, err);
}

static void show_mappings(const tunnel_spec_t *spec)
{
    for (size_t i = 0; i < spec->mappings.count; i++)
        out_line("Forwarding 127.0.0.1:%d to port %d", spec->mappings.items[i].local,
                 spec->mappings.items[i].remote);
    if (spec->automatic)
        out_line("Each port that the shed listens on is forwarded as it appears.");
}

// A server from before the ports route does not know the path.
static json_t *get_ports(const client_server_t *server, const char *shed, err_t *err)
{
    autofree char *path = xasprintf("sheds/%s/ports", shed);
    json_t *answer = api_get(server, path, err);
    if (!answer && err->code == ERR_SHED_NOT_RUNNING)
        err_code(err, err->code, "shed '%s' is not running\nStart it with 'shed start %s'.", shed,
                 shed);
    else if (!answer && err->code == ERR_NOT_FOUND)
        err_set(err, "server '%s' cannot list a shed's ports; upgrade it", server->name);
    return answer;
}

static bool wake(cli_t *cli, const tunnel_spec_t *spec, err_t *err)
{
    autofree char *path = xasprintf("sheds/%s", spec->shed), *start = xasprintf("%s/start", path);
    autojson json_t *shed = api_get(spec->server, path, err);
    if (!shed || str_equal(json_get_string(shed, "status"), "running"))
        return shed;
    out_line("Starting shed '%s'...", spec->shed);
    const api_request_t request = {"POST", start, .timeout_ms = cli->config->create_timeout_ms,
                                   .if_abandoned = "The shed may still start."};
    autojson json_t *started = api_call(spec->server, &request, err);
    if (started)
        locate_remember(cli, spec->server, spec->shed, started);
    return started || err->code == ERR_SHED_ALREADY_RUNNING;
}

static bool prepare_shed(cli_t *cli, const tunnel_spec_t *spec, err_t *err)
{
    if (!wake(cli, spec, err))
        return false;
    autojson json_t *ports = spec->automatic ? get_ports(spec->server, spec->shed, err) : NULL;
    return ports || !spec->automatic;
}

// The shed whose background tunnel has a local port, or NULL.
static const char *holder_of(json_t *tunnels, int local)
{
    for (void *at = json_object_iter(tunnels); at; at = json_object_iter_next(tunnels, at)) {
        automappings mappings_t held =
            mappings_from_json(json_object_get(json_object_iter_value(at), "ports"));
        for (size_t i = 0; i < held.count; i++)
            if (held.items[i].local == local)
                return json_object_iter_key(at);
    }
    return NULL;
}

// Comes before anything is started or replaced, so that a mistake costs nothing.
static bool check_ports(const tunnel_spec_t *spec, json_t *tunnels, bool replace, err_t *err)
{
    for (size_t i = 0; i < spec->mappings.count; i++) {
        mapping_t mapping = spec->mappings.items[i];
        const char *holder = holder_of(tunnels, mapping.local);
        if ((replace && str_equal(holder, spec->shed)) || forward_check_port(mapping.local, err))
            continue;
        if (holder)
            return err_set(err,
                           "%s by the tunnel of shed '%s'\nEnd it with 'shed tunnels stop %s'.",
                           err->text, holder, holder);
        return err_set(err, "%s\nChoose another local port with -t LOCAL:%d.", err->text,
                       mapping.remote);
    }
    return true;
}

static bool refuse_second(const char *shed, err_t *err)
{
    return err_set(err, "shed '%s' already has a background tunnel\nAdd --replace to replace it.",
                   shed);
}

static bool clear_way(tunnel_state_t *state, const char *shed, bool replace, err_t *err)
{
    if (!json_object_get(state->tunnels, shed))
        return true;
    return replace ? tunnel_state_end(state, shed, err) : refuse_second(shed, err);
}

static bool start_background(cli_t *cli, const plan_t *plan, bool replace, err_t *err)
{
    const tunnel_spec_t *spec = &plan->spec;
    autostate tunnel_state_t *state = tunnel_state_open(true, err);
    if (!state || !clear_way(state, spec->shed, replace, err) ||
        !tunnel_background_start(cli, state, spec, plan->label, err))
        return false;
    autofree char *log = tunnel_background_log(spec->shed);
    out_line("✓ Started a background tunnel to shed '%s' on %s", spec->shed, spec->server->name);
    show_mappings(spec);
    out_line("Its log is %s. End it with: shed tunnels stop %s", log, spec->shed);
    return true;
}

static void on_ready(void *context)
{
    const tunnel_spec_t *spec = context;
    out_line("✓ Started a tunnel to shed '%s' on %s; Ctrl-C ends it", spec->shed,
             spec->server->name);
    show_mappings(spec);
    fflush(stdout);
}

static void on_news(UNUSED void *context, bool warning, const char *text)
{
    if (warning)
        out_warn("%s", text);
    else
        out_line("%s", text);
    fflush(stdout);
}

static bool start_foreground(tunnel_spec_t spec, bool replace, err_t *err)
{
    if (replace) {
        autostate tunnel_state_t *state = tunnel_state_open(true, err);
        if (!state || !clear_way(state, spec.shed, true, err))
            return false;
    }
    spec.on_ready = on_ready;
    spec.on_news = on_news;
    spec.context = &spec;
    return tunnel_run(&spec, err);
}

static bool run_start(const args_t *args, err_t *err)
{
    if (out_is_json())
        return err_set(err,
                       "'tunnels start' has no --json; add -d, then use 'tunnels list --json'");
    autoplan plan_t plan = {0};
    autostate tunnel_state_t *seen = NULL;
    if (!make_plan(args, &plan, err) || !(seen = tunnel_state_open(false, err)))
        return false;
    const char *shed = plan.spec.shed;
    bool background = args_count(args, "background"), replace = args_count(args, "replace");
    if (background && !replace && json_object_get(seen->tunnels, shed)) {
        if (!isatty(STDIN_FILENO))
            return refuse_second(shed, err);
        replace = out_confirm("Shed '%s' already has a background tunnel. Replace it?", shed);
        if (!replace) {
            out_line("Cancelled. To replace it without being asked, add --replace.");
            return true;
        }
    }
    if (!check_ports(&plan.spec, seen->tunnels, replace, err) ||
        !prepare_shed(args->context, &plan.spec, err))
        return false;
    return background ? start_background(args->context, &plan, replace, err)
                      : start_foreground(plan.spec, replace, err);
}

static const args_command_t tunnels_start_command = {
    .name = "start",
    .operands = "SHED",
    .summary = "Forward local ports to a shed",
    .details = "Without -p or -t, the shed's profile 'default' is used. A stopped shed is started\n"
               "first. The tunnel ends when the shed stops, and waits out a restart of the server.",
    .flags = ARGS_FLAGS(PLAN_FLAGS, {"background", 'd', NULL, "Run in the background"},
                        {"replace", 0, NULL, "End the shed's background tunnel without asking"}),
    .examples = "shed tunnels start web -t 3000 -t 15432:5432\n"
                "shed tunnels start web --auto -d",
    .run = run_start,
};

// The tunnels that --server leaves.
static json_t *chosen_tunnels(const cli_t *cli, const tunnel_state_t *state)
{
    json_t *chosen = json_object();
    const char *shed;
    json_t *entry;
    json_object_foreach(state->tunnels, shed, entry)
    {
        if (!cli->server_name || str_equal(json_get_string(entry, "server_name"), cli->server_name))
            json_object_set(chosen, shed, entry);
    }
    return chosen;
}

static bool stop_all(tunnel_state_t *state, json_t *tunnels, err_t *err)
{
    autostrv strv_t names = table_sorted_keys(tunnels);
    autojson json_t *details = json_pack("{s:[]}", "sheds");
    for (size_t i = 0; i < names.count; i++) {
        if (!tunnel_state_end(state, names.items[i], err))
            return false;
        json_array_append_new(json_object_get(details, "sheds"), json_string(names.items[i]));
    }
    out_changed(&(change_t){"stopped", .details = details}, "Stopped %zu tunnel%s", names.count,
                names.count == 1 ? "" : "s");
    return true;
}

static bool run_stop(const args_t *args, err_t *err)
{
    const char *shed = args_operand(args, 0);
    if (!shed == !args_count(args, "all"))
        return err_set(err, "'tunnels stop' takes either a shed's name or --all");
    autostate tunnel_state_t *state = tunnel_state_open(true, err);
    if (!state)
        return false;
    const cli_t *cli = args->context;
    autojson json_t *tunnels = chosen_tunnels(cli, state);
    if (!shed)
        return stop_all(state, tunnels, err);
    if (!json_object_get(tunnels, shed))
        return err_set(err, "shed '%s' has no background tunnel%s\nSee 'shed tunnels list -v'.",
                       shed, cli->server_name ? " on that server" : "");
    if (!tunnel_state_end(state, shed, err))
        return false;
    out_changed(&(change_t){"stopped", .name = shed}, "Stopped the tunnel of shed '%s'", shed);
    return true;
}

static const args_command_t tunnels_stop_command = {
    .name = "stop",
    .operands = "[SHED]",
    .summary = "End a background tunnel",
    .flags = ARGS_FLAGS({"all", 0, NULL, "End every background tunnel"}),
    .examples = "shed tunnels stop web\n"
                "shed tunnels stop --all",
    .run = run_stop,
};

static void add_tunnel_row(table_t *table, const char *shed, const json_t *entry)
{
    automappings mappings_t mappings = mappings_from_json(json_object_get(entry, "ports"));
    autofree char *ports = mappings_format(&mappings);
    table_cell(table, shed);
    table_cell(table, json_get_string(entry, "profile"));
    if (out_verbosity())
        table_cellf(table, "%d", (int)json_get_int(entry, "pid"));
    table_cell(table, ports);
    autofree char *started = table_date(json_get_string(entry, "started_at"));
    table_cell(table, started);
    if (out_verbosity())
        table_cell(table, json_get_string(entry, "server_name"));
    table_end_row(table);
}

static bool run_list(const args_t *args, err_t *err)
{
    autostate tunnel_state_t *state = tunnel_state_open(false, err);
    if (!state)
        return false;
    autojson json_t *tunnels = chosen_tunnels(args->context, state);
    autostrv strv_t names = table_sorted_keys(tunnels);
    autotable table_t table = {0};
    table_row(&table, out_verbosity()
                          ? STRINGS("SHED", "PROFILE", "PID", "PORTS", "STARTED", "SERVER")
                          : STRINGS("SHED", "PROFILE", "PORTS", "STARTED"));
    for (size_t i = 0; i < names.count; i++)
        add_tunnel_row(&table, names.items[i], json_object_get(tunnels, names.items[i]));
    if (out_is_json())
        out_json(tunnels);
    else if (names.count == 0)
        out_line("No background tunnels. Start one with: shed tunnels start SHED -d -t PORT");
    else
        table_print(&table);
    return true;
}

static const args_command_t tunnels_list_command = {
    .name = "list",
    .alias = "ls",
    .summary = "List the background tunnels",
    .examples = "shed tunnels list -v",
    .run = run_list,
};

static bool run_config(const args_t *args, err_t *err)
{
    autoplan plan_t plan = {0};
    if (!make_plan(args, &plan, err))
        return false;
    const client_server_t *server = plan.spec.server;
    autofree char *address = sock_endpoint(server->host, client_server_api_port(server));
    out_line("Shed '%s' on %s (%s), profile %s", plan.spec.shed, server->name, address, plan.label);
    show_mappings(&plan.spec);
    autojson json_t *json = json_object();
    json_put_string(json, "shed", plan.spec.shed);
    json_put_string(json, "server", server->name);
    json_put_string(json, "server_addr", address);
    json_object_set_new(json, "tls", json_boolean(client_server_is_secure(server)));
    json_put_string(json, "profile", plan.label);
    json_object_set_new(json, "ports", mappings_to_json(&plan.spec.mappings));
    if (out_is_json())
        out_json(json);
    return true;
}

static const args_command_t tunnels_config_command = {
    .name = "config",
    .operands = "SHED",
    .summary = "Show what 'tunnels start' would forward",
    .flags = ARGS_FLAGS(PLAN_FLAGS),
    .examples = "shed tunnels config web -p dev -p db",
    .run = run_config,
};

const args_command_t tunnels_command = {
    .name = "tunnels",
    .summary = "Forward local ports to sheds",
    .commands = ARGS_COMMANDS(&tunnels_start_command, &tunnels_stop_command, &tunnels_list_command,
                              &tunnels_config_command, &tunnel_serve_command),
    .examples = "shed tunnels start web -t 3000",
};

static void add_port_row(table_t *table, int port, const mappings_t *forwarded)
{
    table_cellf(table, "%d", port);
    size_t at = 0;
    while (at < forwarded->count && forwarded->items[at].remote != port)
        at++;
    if (at < forwarded->count)
        table_cellf(table, "127.0.0.1:%d", forwarded->items[at].local);
    else
        table_cell(table, NULL);
    table_end_row(table);
}

static void show_ports(const client_server_t *server, const char *shed, const json_t *ports)
{
    autostate tunnel_state_t *state = tunnel_state_open(false, &(err_t){0});
    const json_t *entry = state ? json_object_get(state->tunnels, shed) : NULL;
    bool same = str_equal(json_get_string(entry, "server_name"), server->name);
    automappings mappings_t forwarded =
        mappings_from_json(same ? json_object_get(entry, "ports") : NULL);
    autotable table_t table = {0};
    table_row(&table, STRINGS("PORT", "TUNNEL"));
    for (size_t i = 0; i < json_array_size(ports); i++)
        add_port_row(&table, (int)json_get_int(json_array_get(ports, i), "port"), &forwarded);
    table_print(&table);
}

static bool run_ports(const args_t *args, err_t *err)
{
    const char *shed = args_operand(args, 0);
    const client_server_t *server = locate_shed(args->context, shed, err);
    autojson json_t *answer = server ? get_ports(server, shed, err) : NULL;
    if (!answer)
        return false;
    const json_t *ports = json_object_get(answer, "ports");
    if (!json_is_array(ports))
        return err_set(err, "server '%s' answered without a list of ports", server->name);
    if (out_is_json())
        out_json(ports);
    else if (json_array_size(ports) == 0)
        out_line("Nothing in shed '%s' listens on a port that a tunnel can reach.", shed);
    else
        show_ports(server, shed, ports);
    return true;
}

const args_command_t ports_command = {
    .name = "ports",
    .operands = "SHED",
    .summary = "List the TCP ports that a shed listens on",
    .details = "These are the ports that a tunnel can reach: those bound to 127.0.0.1, ::1 or all\n"
               "addresses. TUNNEL is where the shed's background tunnel offers each.",
    .examples = "shed ports web",
    .run = run_ports,
};
