// The ssh-config command: decides which sheds get which alias, and prints or installs them.
//
// An installed entry keeps its alias for as long as its shed exists, and goes only when its server
// says that the shed is gone or is itself no longer configured.
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "cli/commands.h"
#include "cli/known_hosts.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/ssh.h"
#include "cli/ssh_config.h"
#include "cli/table.h"
#include "proto/names.h"

// The lock is kept out of ~/.ssh, which may be a repository or be included whole.
#define LOCK_NAME "~/.shed/ssh_config"

enum {
    CONTROL_HOME_MAX = 32 // a longer home directory leaves no room in a socket's address
};

// Entries are JSON objects: alias -> {host, port, user}.
typedef struct {
    cli_t *cli;
    const char *shed; // the only one concerned, or NULL
    bool uninstall;
    api_survey_t survey;
    char *path;
    buf_t bytes;
    ssh_config_t file;
    strv_t taken; // the names of the user's own hosts
    json_t *before, *after;
    char *known_hosts, *known_hosts_word, *identity_word;
} job_t;

static void job_free(job_t *job)
{
    api_survey_free(&job->survey);
    buf_free(&job->bytes);
    ssh_config_free(&job->file);
    strv_free(&job->taken);
    json_decref(job->before);
    json_decref(job->after);
    free(job->path);
    free(job->known_hosts);
    free(job->known_hosts_word);
    free(job->identity_word);
}

static json_t *entry_new(const char *host, int port, const char *user)
{
    return json_pack("{s:s,s:i,s:s}", "host", host, "port", port, "user", user);
}

static bool entry_is_on(const json_t *entry, const client_server_t *server)
{
    return str_equal(json_get_string(entry, "host"), server->host) &&
           json_get_int(entry, "port") == server->ssh_port;
}

static bool ask_servers(job_t *job, err_t *err)
{
    if (job->shed) {
        const client_server_t *server = locate_shed(job->cli, job->shed, err);
        if (!server)
            return false;
        api_survey_add(&job->survey, server);
    } else if (!locate_servers(job->cli, true, &job->survey, err)) {
        return false;
    }
    api_survey_run(&job->survey, "sheds");
    for (size_t i = 0; i < job->survey.count; i++) {
        api_answer_t *answer = &job->survey.answers[i];
        api_expect_list(answer, "sheds");
        if (!answer->body && job->shed)
            return err_set(err, "%s", answer->err.text);
        if (!answer->body)
            out_warn("%s\nIts installed entries stay as they are.", answer->err.text);
    }
    return true;
}

static bool read_file(job_t *job, err_t *err)
{
    if (!file_read(job->path, SSH_CONFIG_MAX, &job->bytes, err)) {
        job->file.created = errno == ENOENT;
        return job->file.created;
    }
    if (!ssh_config_parse(&job->file, job->path, &job->bytes, err))
        return false;
    for (size_t i = 0; i < job->file.stanza_count; i++) {
        const ssh_stanza_t *stanza = &job->file.stanzas[i];
        err_t ignored;
        if (stanza->host && client_host_valid(stanza->host) && stanza->port &&
            name_check_shed(stanza->user, &ignored) && !json_object_get(job->before, stanza->alias))
            json_object_set_new(job->before, stanza->alias,
                                entry_new(stanza->host, stanza->port, stanza->user));
    }
    autofree char *folder = path_parent(job->path);
    ssh_config_own_hosts(&job->file, folder, &job->taken);
    return true;
}

// The name of an answer's `index`th shed, or NULL if that is not one to write into a file.
static const char *shed_at(const api_answer_t *answer, size_t index)
{
    const json_t *sheds = json_object_get(answer->body, "sheds");
    const char *name = json_get_string(json_array_get(sheds, index), "name");
    err_t ignored;
    return name_check_shed(name, &ignored) ? name : NULL;
}

static size_t shed_count(const api_answer_t *answer)
{
    return json_array_size(json_object_get(answer->body, "sheds"));
}

static bool stays(const job_t *job, const json_t *entry)
{
    const char *user = json_get_string(entry, "user");
    if (job->shed && !str_equal(user, job->shed))
        return true;
    if (job->uninstall) {
        const char *only = job->cli->server_name;
        return only && !entry_is_on(entry, client_config_server(job->cli->config, only));
    }
    for (size_t i = 0; i < job->survey.count; i++) {
        const api_answer_t *answer = &job->survey.answers[i];
        if (!entry_is_on(entry, answer->server))
            continue;
        for (size_t j = 0; j < shed_count(answer); j++)
            if (str_equal(shed_at(answer, j), user))
                return true;
        return !answer->body;
    }
    return job->shed || job->cli->server_name;
}

static bool is_free(const job_t *job, const char *alias)
{
    return !json_object_get(job->after, alias) && !strv_has(&job->taken, alias);
}

// No shed's name has a dot, so this is never another shed's plain alias.
static char *long_alias(const job_t *job, const char *shed, const client_server_t *server)
{
    autofree char *base = xasprintf(SSH_ALIAS_PREFIX "%s.%s", shed, server->name);
    for (char *at = base; *at; at++) {
        *at = (char)tolower((unsigned char)*at);
        if (!strchr(SSH_ALIAS_CHARACTERS, *at))
            *at = '-';
    }
    char *alias = xstrdup(base);
    for (int number = 2; !is_free(job, alias); number++) {
        free(alias);
        alias = xasprintf("%s-%d", base, number);
    }
    return alias;
}

static void add_shed(job_t *job, const char *shed, const client_server_t *server)
{
    autojson json_t *entry = entry_new(server->host, server->ssh_port, shed);
    for (void *at = json_object_iter(job->after); at; at = json_object_iter_next(job->after, at))
        if (json_equal(json_object_iter_value(at), entry))
            return;
    autofree char *plain = xasprintf(SSH_ALIAS_PREFIX "%s", shed);
    autofree char *alias = is_free(job, plain) ? xstrdup(plain) : long_alias(job, shed, server);
    if (!str_equal(alias, plain))
        out_warn("%s already names %s, so shed '%s' on %s is %s", plain,
                 strv_has(&job->taken, plain) ? "a host of your own" : "a shed on another server",
                 shed, server->name, alias);
    json_object_set(job->after, alias, entry);
}

static void add_sheds(job_t *job, bool meant)
{
    for (size_t i = 0; i < job->survey.count; i++) {
        const api_answer_t *answer = &job->survey.answers[i];
        for (size_t j = 0; j < shed_count(answer); j++) {
            const char *shed = shed_at(answer, j);
            if (shed && (!job->shed || str_equal(shed, job->shed)) &&
                (locate_presumed(job->cli->config, shed) == answer->server) == meant)
                add_shed(job, shed, answer->server);
        }
    }
}

static void plan(job_t *job)
{
    for (void *at = json_object_iter(job->before); at;
         at = json_object_iter_next(job->before, at)) {
        const char *alias = json_object_iter_key(at);
        if (stays(job, json_object_iter_value(at)) && is_free(job, alias))
            json_object_set(job->after, alias, json_object_iter_value(at));
    }
    add_sheds(job, true);
    add_sheds(job, false);
}

static bool find_paths(job_t *job, bool make_key, err_t *err)
{
    autofree char *known_hosts = cli_path(KNOWN_HOSTS_PATH, err);
    autofree char *identity = NULL;
    if (!known_hosts || !ssh_identity(make_key, &identity, err))
        return false;
    job->known_hosts = path_absolute(known_hosts);
    job->known_hosts_word = ssh_path_word(known_hosts, err);
    job->identity_word = identity ? ssh_path_word(identity, err) : NULL;
    return job->known_hosts_word && (!identity || job->identity_word);
}

// After the Go shed's four options come those that keep the user's `Host *` from leading elsewhere.
static void put_stanza(const job_t *job, const char *alias, const json_t *entry, buf_t *text)
{
    const char *host = json_get_string(entry, "host"), *home = getenv("HOME");
    int port = (int)json_get_int(entry, "port");
    autofree char *label = known_hosts_label(host, port);
    buf_printf(text, "%sHost %s\n", buf_len(text) ? "\n" : "", alias);
    buf_printf(text, "    HostName %s\n    Port %d\n", host, port);
    buf_printf(text, "    User %s\n", json_get_string(entry, "user"));
    buf_printf(text, "    UserKnownHostsFile %s\n", job->known_hosts_word);
    if (job->identity_word)
        buf_printf(text, "    IdentityFile %s\n", job->identity_word);
    buf_printf(text, "    HostKeyAlias %s\n", label);
    buf_puts(text, "    StrictHostKeyChecking yes\n"
                   "    CanonicalizeHostname no\n"
                   "    ProxyCommand none\n");
    // A master shared by host and port alone would lead into another shed; %C covers the user.
    buf_printf(text, "    ControlPath %s\n",
               home && strlen(home) <= CONTROL_HOME_MAX ? "~/.ssh/shed-%C" : "none");
}

static char *render(const job_t *job, const strv_t *aliases)
{
    buf_t text = {0};
    for (size_t i = 0; i < aliases->count; i++)
        put_stanza(job, aliases->items[i], json_object_get(job->after, aliases->items[i]), &text);
    return buf_take(&text);
}

static bool was_asked_for(const job_t *job, const json_t *entry)
{
    for (size_t i = 0; i < job->survey.count; i++)
        if (entry_is_on(entry, job->survey.answers[i].server))
            return !job->shed || str_equal(json_get_string(entry, "user"), job->shed);
    return false;
}

static void print_entries(const job_t *job)
{
    autostrv strv_t aliases = table_sorted_keys(job->after);
    autostrv strv_t shown = {0};
    autojson json_t *rows = json_array();
    for (size_t i = 0; i < aliases.count; i++) {
        json_t *entry = json_object_get(job->after, aliases.items[i]);
        if (!was_asked_for(job, entry))
            continue;
        strv_add(&shown, aliases.items[i]);
        json_t *row = json_pack("{s:s}", "name", aliases.items[i]);
        json_object_update(row, entry);
        json_put_string(row, "known_hosts_file", job->known_hosts);
        json_array_append_new(rows, row);
    }
    autofree char *text = render(job, &shown);
    if (out_is_json())
        out_json(rows);
    else
        fputs(shown.count ? text : "# No sheds. Make one with: shed create NAME\n", stdout);
}

// Writes through a symlink, and keeps the file's mode and owner.
static bool write_file(const job_t *job, const char *text, err_t *err)
{
    if (!path_exists(job->path)) {
        autofree char *folder = path_parent(job->path);
        return dir_make(folder, err) && file_replace(job->path, text, strlen(text), 0600, err);
    }
    autofree char *target = realpath(job->path, NULL);
    struct stat status;
    if (!target || stat(target, &status) != 0)
        return err_errno(err, "cannot follow the link %s", job->path);
    if (!S_ISREG(status.st_mode) || !(status.st_mode & S_IWUSR) || access(target, W_OK) != 0)
        return err_set(err,
                       "%s is read-only or not a regular file, and is unchanged\nMake it "
                       "writable, or save what 'shed ssh-config' prints in a file that it "
                       "includes at its top.",
                       target);
    struct stat link;
    if (!*text && job->file.created && lstat(job->path, &link) == 0 && !S_ISLNK(link.st_mode))
        return unlink(target) == 0 || err_errno(err, "cannot remove %s", target);
    return file_replace(target, text, strlen(text), status.st_mode & ACCESSPERMS, err) &&
           (status.st_uid == geteuid() || chown(target, status.st_uid, status.st_gid) == 0 ||
            err_errno(err, "cannot give %s back to its owner", target));
}

// The aliases of `left` that `right` lacks or has for another shed, each also shown after `sign`.
static json_t *difference(json_t *left, const json_t *right, const char *sign)
{
    autostrv strv_t aliases = table_sorted_keys(left);
    json_t *list = json_array();
    for (size_t i = 0; i < aliases.count; i++) {
        const char *alias = aliases.items[i];
        if (json_equal(json_object_get(left, alias), json_object_get(right, alias)))
            continue;
        json_array_append_new(list, json_string(alias));
        out_line("  %s %s", sign, alias);
    }
    return list;
}

static void report(const job_t *job, bool dry_run, bool changed)
{
    autojson json_t *details = json_object();
    json_put_string(details, "path", job->path);
    json_object_set_new(details, "added", difference(job->after, job->before, "+"));
    json_object_set_new(details, "removed", difference(job->before, job->after, "-"));
    const char *action = job->uninstall ? "uninstalled" : "installed";
    change_t change = {dry_run ? "dry-run" : action, job->shed, .details = details};
    if (!changed)
        out_changed(&change, "%s needs no change", job->path);
    else
        out_changed(&change, "%s %s", dry_run ? "Would update" : "Updated", job->path);
}

static bool install(const job_t *job, bool dry_run, err_t *err)
{
    autostrv strv_t aliases = table_sorted_keys(job->after);
    autofree char *stanzas = render(job, &aliases);
    const char *then = job->file.updated ? job->file.updated : "";
    autofree char *undated = ssh_config_compose(&job->file, stanzas, then);
    bool changed = !str_equal(undated, buf_data(&job->bytes));
    timestamp_t now = timestamp_format(clock_wall_us() / 1000000 * 1000000);
    autofree char *text = ssh_config_compose(&job->file, stanzas, now.text);
    if (changed && !dry_run && !write_file(job, text, err))
        return false;
    if (job->file.bom && !job->uninstall)
        out_warn("%s:1: ssh refuses a file that begins with a byte-order mark; save it without one",
                 job->path);
    report(job, dry_run, changed);
    return true;
}

static bool prepare(job_t *job, err_t *err)
{
    if (job->shed && !name_check_shed(job->shed, err))
        return false;
    job->path = cli_path(SSH_CONFIG_PATH, err);
    if (!job->path)
        return false;
    if (job->uninstall)
        return !job->cli->server_name || locate_server(job->cli, err);
    return ask_servers(job, err);
}

static bool run_ssh_config(const args_t *args, err_t *err)
{
    __attribute__((cleanup(job_free))) job_t job = {
        .cli = args->context,
        .shed = args_operand(args, 0),
        .uninstall = args_count(args, "uninstall"),
        .before = json_object(),
        .after = json_object(),
    };
    bool dry_run = args_count(args, "dry-run");
    bool edits = args_count(args, "install") || job.uninstall || dry_run;
    bool writes = edits && !dry_run;
    if (job.uninstall && args_count(args, "install"))
        return err_set(err, "give --install or --uninstall, not both");
    if (job.shed && args_count(args, "all"))
        return err_set(err, "give a shed or --all, not both");
    if (!prepare(&job, err))
        return false;
    autofree char *lock_name = path_expand(LOCK_NAME);
    autofree char *locked = NULL;
    autoclose int lock = writes ? client_file_lock(lock_name, &locked, err) : -1;
    // Printing needs the file only to agree with the aliases in it.
    if ((writes && lock < 0) || (!read_file(&job, err) && edits))
        return false;
    plan(&job);
    if (json_object_size(job.after) && !find_paths(&job, writes && !job.uninstall, err))
        return false;
    if (edits)
        return install(&job, dry_run, err);
    print_entries(&job);
    return true;
}

const args_command_t ssh_config_command = {
    .name = "ssh-config",
    .operands = "[SHED]",
    .summary = "Make sheds known to ssh, scp, git and editors",
    .details = "Prints an entry called shed-NAME for each shed on every server, or for one shed.\n"
               "--install keeps the entries in a marked block of " SSH_CONFIG_PATH ", and changes\n"
               "nothing for any other host. Run it again after creating or deleting sheds.",
    .flags = ARGS_FLAGS({"all", 'a', NULL, "Every shed, as without SHED"},
                        {"install", 0, NULL, "Write the entries to " SSH_CONFIG_PATH},
                        {"uninstall", 0, NULL, "Remove them from it"},
                        {"dry-run", 0, NULL, "Only show what would be added and removed"}),
    .examples = "shed ssh-config --install\n"
                "ssh shed-demo\n"
                "shed ssh-config --uninstall",
    .run = run_ssh_config,
};
