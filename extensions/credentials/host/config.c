#include "extensions/credentials/host/config.h"

#include <errno.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/units.h"
#include "extensions/credentials/wire/payloads.h"
#include "extensions/sdk/shed.h"
#include "proto/client_config.h"

#define HOUR_MS (60 * MINUTE_MS)

const char *const scope_names[] = {"per-request", "per-shed", "per-session", NULL};

static const struct {
    const char *name;
    policy_t policy;
} policies[] = {
    {"allow", POLICY_ALLOW},    {"deny", POLICY_DENY},
    {"ask", POLICY_ASK},        {"approve-all", POLICY_ALLOW},
    {"deny-all", POLICY_DENY},  {"shed-desktop", POLICY_ASK},
    {"biometrics", POLICY_ASK}, {"biometrics-or-password", POLICY_ASK},
};

// Reads one level of the rules for sheds into `rights`. `warnings` is NULL after the first reading.
typedef bool rule_fn(const yaml_value_t *rule, rights_t *rights, strv_t *warnings, err_t *err);

static bool read_map(const yaml_value_t *map, const char *const *known, strv_t *warnings,
                     err_t *err)
{
    if (!yaml_as_map(map, err))
        return false;
    if (warnings && yaml_is_set(map))
        yaml_warn_unknown(map, known, warnings);
    return true;
}

// As in the Go agent, a bad duration is no reason not to start.
static void read_duration(const yaml_value_t *value, int64_t min, int64_t max, int64_t *ms,
                          strv_t *warnings)
{
    err_t err;
    int64_t read = *ms;
    if (yaml_as_duration(value, min, max, &read, &err))
        *ms = read;
    else if (warnings)
        strv_addf(warnings, "%s; using %s", err.text, duration_format(*ms).text);
}

static bool is_given(const yaml_value_t *value)
{
    return yaml_is_set(value) && !str_equal(value->text, "");
}

static bool read_text(const yaml_value_t *value, char **text, err_t *err)
{
    return !is_given(value) || yaml_as_string(value, text, err);
}

static bool read_path(const yaml_value_t *value, const char *usual, char **path, err_t *err)
{
    autofree char *text = xstrdup(usual);
    if (!read_text(value, &text, err))
        return false;
    *path = text ? path_expand(text) : NULL;
    return true;
}

static bool read_choice(const yaml_value_t *value, const char *const *choices, int *index,
                        err_t *err)
{
    return !is_given(value) || yaml_as_choice(value, choices, index, err);
}

// A program, or a list of a program and its arguments.
static bool read_command(const yaml_value_t *value, strv_t *command, err_t *err)
{
    if (!is_given(value))
        return true;
    strv_free(command);
    if (value->kind == YAML_SCALAR)
        strv_add(command, value->text);
    else if (!yaml_as_strings(value, command, err))
        return false;
    if (command->count) {
        autofree char *program = path_expand(command->items[0]);
        str_set(&command->items[0], program);
    }
    return true;
}

static bool find_policy(const yaml_value_t *value, policy_t *policy)
{
    for (size_t i = 0; value && i < ARRAY_LEN(policies); i++) {
        if (str_equal(value->text, policies[i].name)) {
            *policy = policies[i].policy;
            return true;
        }
    }
    return false;
}

// In the first format, `enabled` turns asking on, and `policy` holds the scope.
static bool read_policy(const yaml_value_t *block, const char *name, approval_t *approval,
                        err_t *err)
{
    const yaml_value_t *policy = yaml_get(block, "policy"), *enabled = yaml_get(block, "enabled");
    int scope = SCOPE_SESSION;
    bool asks = true;
    if (!yaml_as_bool(enabled, &asks, err))
        return false;
    if (!find_policy(policy, &approval->policy)) {
        if (!read_choice(policy, scope_names, &scope, err))
            return yaml_fail(policy, err, "must be allow, deny or ask");
        if (is_given(policy) || yaml_is_set(enabled))
            approval->policy = asks ? POLICY_ASK : POLICY_ALLOW;
        else
            approval->advice = xasprintf(
                "%s denies everything, as it has no policy; to allow, put the line `approval: "
                "{policy: allow}` under `%s:` in the host agent's config, and restart it",
                name, name);
    }
    bool read = read_choice(yaml_get(block, "scope"), scope_names, &scope, err);
    approval->scope = (scope_t)scope;
    return read;
}

static bool read_approval(config_t *self, const char *name, approval_t *approval, err_t *err)
{
    const yaml_value_t *root = self->source, *section = yaml_get(root, name);
    const yaml_value_t *block = yaml_get(section, "approval");
    *approval =
        (approval_t){.policy = POLICY_DENY, .ttl_ms = 4 * HOUR_MS, .timeout_ms = 2 * MINUTE_MS};
    if (!str_empty(getenv("SSH_ASKPASS")))
        strv_add(&approval->command, getenv("SSH_ASKPASS"));
    if (!read_map(block, STRINGS("policy", "scope", "session_ttl", "command", "enabled"),
                  &self->warnings, err) ||
        !read_policy(block, name, approval, err) ||
        !read_command(yaml_get(root, "approval_command"), &approval->command, err) ||
        !read_command(yaml_get(block, "command"), &approval->command, err))
        return false;
    read_duration(yaml_get(block, "session_ttl"), 0, 365 * 24 * HOUR_MS, &approval->ttl_ms,
                  &self->warnings);
    read_duration(yaml_get(root, "approval_timeout"), 1, APPROVAL_TIMEOUT_MAX_MS,
                  &approval->timeout_ms, approval == &self->ssh.approval ? &self->warnings : NULL);
    if (approval->policy == POLICY_ASK && approval->command.count == 0)
        strv_addf(&self->warnings, "%s denies everything until approval_command is set", name);
    if (approval->advice)
        strv_add(&self->warnings, approval->advice);
    return true;
}

static bool read_aws_rule(const yaml_value_t *rule, rights_t *rights, strv_t *warnings, err_t *err)
{
    int passthrough = rights->passthrough;
    if (!read_text(yaml_get(rule, "default_role"), &rights->role, err) ||
        !read_text(yaml_get(rule, "role"), &rights->role, err) ||
        !read_choice(yaml_get(rule, "mode"), STRINGS("assume-role", "passthrough"), &passthrough,
                     err))
        return false;
    rights->passthrough = passthrough;
    // STS's own bounds.
    read_duration(yaml_get(rule, "session_duration"), 15 * MINUTE_MS, 12 * HOUR_MS,
                  &rights->duration_ms, warnings);
    return true;
}

static bool read_docker_rule(const yaml_value_t *rule, rights_t *rights, UNUSED strv_t *warnings,
                             err_t *err)
{
    const yaml_value_t *registries = yaml_get(rule, "registries");
    if (yaml_is_set(registries))
        strv_free(&rights->registries);
    return yaml_as_strings(registries, &rights->registries, err) &&
           yaml_as_bool(yaml_get(rule, "allow_all"), &rights->allow_all, err);
}

// Checks a rule, and those below its `servers` and `sheds`.
static bool check_rules(config_t *self, const yaml_value_t *rule, rule_fn *read,
                        const char *const *known, err_t *err)
{
    autorights rights_t rights = {.duration_ms = HOUR_MS};
    if (!read(rule, &rights, &self->warnings, err))
        return false;
    self->aws.configured |= rights.role || rights.passthrough;
    for (const char *const *key = STRINGS("servers", "sheds"); *key; key++) {
        const yaml_value_t *table = yaml_get(rule, *key);
        if (!yaml_as_map(table, err))
            return false;
        for (size_t i = 0; table && i < table->count; i++)
            if (!read_map(table->items[i], known, &self->warnings, err) ||
                !check_rules(self, table->items[i], read, known, err))
                return false;
    }
    return true;
}

// Whoever can create a shed on one server could otherwise take the rights of another's.
static bool check_sheds_have_a_server(const config_t *self, const yaml_value_t *section, err_t *err)
{
    const yaml_value_t *sheds = yaml_get(section, "sheds");
    return !self->discovery.enabled || !sheds || sheds->count == 0 ||
           yaml_fail(sheds, err, "with discovery, move these to %s.servers.SERVER.sheds",
                     section->key);
}

static bool read_discovery(config_t *self, err_t *err)
{
    const yaml_value_t *block = yaml_get(self->source, "discovery");
    const yaml_value_t *servers = yaml_get(block, "servers");
    int watch = 1;
    self->discovery.enabled = block != NULL;
    self->discovery.all = !is_given(servers) || str_equal(servers->text, "all");
    self->discovery.poll_ms = 2 * SECOND_MS;
    read_duration(yaml_get(block, "poll_interval"), 10, HOUR_MS, &self->discovery.poll_ms,
                  &self->warnings);
    bool read =
        read_map(block, STRINGS("servers", "source", "watch", "poll_interval", "debounce"),
                 &self->warnings, err) &&
        (self->discovery.all || yaml_as_strings(servers, &self->discovery.names, err)) &&
        read_path(yaml_get(block, "source"), CLIENT_CONFIG_PATH, &self->discovery.path, err) &&
        read_choice(yaml_get(block, "watch"), STRINGS("off", "poll", "fsnotify"), &watch, err);
    self->discovery.watch = self->discovery.enabled && watch;
    return read;
}

static bool read_ssh(config_t *self, err_t *err)
{
    const yaml_value_t *section = yaml_get(self->source, "ssh");
    int mode = SSH_AUTOMATIC;
    bool read = read_map(section, STRINGS("mode", "approval"), &self->warnings, err) &&
                read_choice(yaml_get(section, "mode"),
                            STRINGS("auto", "agent-forward", "local-keys"), &mode, err) &&
                read_approval(self, "ssh", &self->ssh.approval, err);
    self->ssh.mode = (ssh_mode_t)mode;
    return read;
}

static bool read_aws(config_t *self, err_t *err)
{
    const yaml_value_t *section = yaml_get(self->source, "aws");
    self->aws.profile = xstrdup("default");
    self->aws.refresh_ms = 5 * MINUTE_MS;
    self->aws.timeout_ms = 30 * SECOND_MS;
    read_duration(yaml_get(section, "cache_refresh_before"), 0, 12 * HOUR_MS, &self->aws.refresh_ms,
                  &self->warnings);
    read_duration(yaml_get(section, "timeout"), 1, 100 * SECOND_MS, &self->aws.timeout_ms,
                  &self->warnings);
    return read_map(section,
                    STRINGS("source_profile", "default_role", "mode", "session_duration",
                            "cache_refresh_before", "timeout", "sheds", "servers", "approval"),
                    &self->warnings, err) &&
           read_text(yaml_get(section, "source_profile"), &self->aws.profile, err) &&
           check_rules(self, section, read_aws_rule,
                       STRINGS("role", "default_role", "mode", "session_duration", "sheds"), err) &&
           check_sheds_have_a_server(self, section, err) &&
           (!self->aws.configured || read_approval(self, "aws", &self->aws.approval, err));
}

static bool read_docker(config_t *self, err_t *err)
{
    const yaml_value_t *section = yaml_get(self->source, "docker");
    self->docker.timeout_ms = 15 * SECOND_MS;
    read_duration(yaml_get(section, "timeout"), 1, 100 * SECOND_MS, &self->docker.timeout_ms,
                  &self->warnings);
    return read_map(section,
                    STRINGS("registries", "allow_all", "config_path", "timeout", "sheds", "servers",
                            "approval"),
                    &self->warnings, err) &&
           read_path(yaml_get(section, "config_path"), NULL, &self->docker.path, err) &&
           check_rules(self, section, read_docker_rule, STRINGS("registries", "allow_all", "sheds"),
                       err) &&
           check_sheds_have_a_server(self, section, err) &&
           (!section || read_approval(self, "docker", &self->docker.approval, err));
}

static bool read_logging(config_t *self, err_t *err)
{
    const yaml_value_t *section = yaml_get(self->source, "logging");
    bool to_file = true;
    return read_map(section, STRINGS("enabled", "path"), &self->warnings, err) &&
           yaml_as_bool(yaml_get(section, "enabled"), &to_file, err) &&
           (!to_file ||
            read_path(yaml_get(section, "path"), "~/.local/share/shed/extensions-audit.log",
                      &self->audit_path, err));
}

bool config_load(const char *path, config_t *self, err_t *err)
{
    if (!(self->source = yaml_load(path, err)))
        return errno == ENOENT ? err_set(err,
                                         "%s does not exist; create it (the line `ssh: {approval: "
                                         "{policy: allow}}` serves your SSH keys to the local "
                                         "server's sheds), or give --config",
                                         path)
                               : false;
    self->server_url = xstrdup(SHED_DEFAULT_SERVER_URL);
    return read_map(self->source,
                    STRINGS("server", "discovery", "ssh", "aws", "docker", "logging",
                            "approval_command", "approval_timeout"),
                    &self->warnings, err) &&
           read_text(yaml_get(self->source, "server"), &self->server_url, err) &&
           read_discovery(self, err) && read_ssh(self, err) && read_aws(self, err) &&
           read_docker(self, err) && read_logging(self, err);
}

static void approval_free(approval_t *approval)
{
    strv_free(&approval->command);
    free(approval->advice);
}

void config_free(config_t *self)
{
    yaml_destroy(&self->source);
    free(self->server_url);
    strv_free(&self->discovery.names);
    free(self->discovery.path);
    approval_free(&self->ssh.approval);
    free(self->aws.profile);
    approval_free(&self->aws.approval);
    free(self->docker.path);
    approval_free(&self->docker.approval);
    free(self->audit_path);
    strv_free(&self->warnings);
    *self = (config_t){0};
}

// From the most general rule to the most specific. They have all been checked.
static void apply_rules(const yaml_value_t *section, rule_fn *read, const char *server,
                        const char *shed, rights_t *rights)
{
    const yaml_value_t *of_server = yaml_get(yaml_get(section, "servers"), server);
    const yaml_value_t *rules[] = {section, of_server, yaml_get(yaml_get(section, "sheds"), shed),
                                   yaml_get(yaml_get(of_server, "sheds"), shed)};
    err_t err;
    for (size_t i = 0; i < ARRAY_LEN(rules); i++)
        read(rules[i], rights, NULL, &err);
}

rights_t config_rights(const config_t *self, const char *server, const char *shed)
{
    rights_t rights = {.duration_ms = HOUR_MS};
    apply_rules(yaml_get(self->source, "aws"), read_aws_rule, server, shed, &rights);
    apply_rules(yaml_get(self->source, "docker"), read_docker_rule, server, shed, &rights);
    return rights;
}

void rights_free(rights_t *rights)
{
    free(rights->role);
    strv_free(&rights->registries);
    *rights = (rights_t){0};
}
