// Commands that change a shed's state: create, start, stop and delete.
#include <limits.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/consent.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/patience.h"
#include "cli/sync.h"
#include "cli/tunnel_state.h"
#include "proto/errors.h"
#include "proto/mounts.h"
#include "proto/names.h"
#include "proto/repo.h"

#define UPPER_SIZE_MIN ((int64_t)GIB)
#define UPPER_SIZE_MAX (100 * (int64_t)GIB)
// A server's stop_timeout can be as long as 30 minutes.
#define HALT_TIMEOUT_MS (35 * MINUTE_MS)

#define MAY_FINISH "The server may still finish; 'shed list' shows how things stand."

static bool read_upper_size(const args_t *args, int64_t *bytes, err_t *err)
{
    const char *text = args_value(args, "upper-size");
    if (!text || (size_parse(text, bytes) && *bytes >= UPPER_SIZE_MIN && *bytes <= UPPER_SIZE_MAX))
        return true;
    return err_set(err, "--upper-size must be from 1G to 100G, such as 5G or 2048M, not '%s'",
                   text);
}

// Whether it exists is the server's to judge, which may be on another machine.
static json_t *directory(const char *flag, const char *typed, err_t *err)
{
    autofree char *expanded = path_expand(typed);
    autofree char *absolute = path_absolute(expanded);
    // What ".." means depends on symlinks, and the mount needs a name.
    autofree char *real = strstr(typed, "..") ? realpath(absolute, NULL) : NULL;
    autofree char *path = mount_path_tidy(real ? real : absolute);
    const char *fault = *typed ? mount_path_fault(path) : "must not be empty";
    if (!fault)
        return json_string(path);
    autofree char *shown = text_clean(typed, strlen(typed), TEXT_ONE_LINE);
    err_code(err, ERR_INVALID_LOCAL_DIR, "--%s '%s' %s", flag, shown, fault);
    return NULL;
}

static bool put_project(const args_t *args, json_t *body, err_t *err)
{
    const char *repo = args_value(args, "repo"), *local_dir = args_value(args, "local-dir");
    autostrv strv_t add_dirs = {0};
    args_values(args, "add-dir", &add_dirs);
    if (repo && local_dir)
        return err_set(err, "--repo and --local-dir exclude each other; clone or mount, not both");
    if (add_dirs.count && !local_dir)
        return err_set(err, "--add-dir needs --local-dir, for the project's main directory");
    if (args_count(args, "local-dir") > 1)
        return err_set(err, "--local-dir takes one directory; give the others with --add-dir");
    if (repo && !repo_check(repo, err))
        return false;
    json_put_string(body, "repo", repo);
    if (args_count(args, "no-provision"))
        json_object_set_new(body, "no_provision", json_true());
    if (local_dir && json_object_set_new(body, "local_dir", directory("local-dir", local_dir, err)))
        return false;
    autojson json_t *list = json_array();
    for (size_t i = 0; i < add_dirs.count; i++)
        if (json_array_append_new(list, directory("add-dir", add_dirs.items[i], err)))
            return false;
    if (add_dirs.count)
        json_object_set(body, "add_dirs", list);
    return true;
}

// The limits of CPUs and memory are the server's to judge; 0 asks for its default.
static json_t *create_body(const args_t *args, err_t *err)
{
    int64_t cpus = 0, memory_mb = 0, upper_size = 0;
    if (!name_check_shed(args_operand(args, 0), err) ||
        !args_int(args, "cpus", 0, INT_MAX, &cpus, err) || !read_upper_size(args, &upper_size, err))
        return NULL;
    if (!args_int(args, "memory", 0, INT_MAX, &memory_mb, err)) {
        err_set(err, "--memory must be a number of megabytes, such as 4096, not '%s'",
                args_value(args, "memory"));
        return NULL;
    }
    const char *snapshot = args_value(args, "from-snapshot");
    if (snapshot && (args_value(args, "image") || args_value(args, "repo"))) {
        err_set(err, "--from-snapshot excludes --image and --repo; a snapshot brings its own");
        return NULL;
    }
    if (snapshot && !name_check_snapshot(snapshot, err))
        return NULL;
    json_t *body = json_object();
    json_put_string(body, "name", args_operand(args, 0));
    json_put_string(body, "from_snapshot", snapshot);
    json_put_string(body, "image", args_value(args, "image"));
    json_put_string(body, "backend", args_value(args, "backend"));
    json_put_int(body, "cpus", cpus);
    json_put_int(body, "memory_mb", memory_mb);
    json_put_int(body, "upper_size_bytes", upper_size);
    return body;
}

// A profile that was named must load before anything is made; the default one need not exist.
static bool plan_sync(const args_t *args, sync_plan_t *plan, err_t *err)
{
    const char *profile = args_value(args, "sync-profile");
    if (args_count(args, "no-sync") || args_count(args, "no-provision"))
        return !profile || err_set(err, "--sync-profile excludes --no-sync and --no-provision");
    // The default profile would overwrite what the snapshot has preserved.
    if (!profile && args_value(args, "from-snapshot"))
        return true;
    err_t problem = {0};
    if (sync_prepare(profile ? profile : SYNC_DEFAULT_PROFILE, NULL, plan, &problem))
        return true;
    sync_plan_free(plan);
    if (profile && !(problem.code == ERR_NOT_FOUND && str_equal(profile, SYNC_DEFAULT_PROFILE)))
        return err_set(err, "%s", problem.text);
    if (problem.code != ERR_NOT_FOUND)
        out_warn("nothing will be synced: %s", problem.text);
    return true;
}

static void sync_new_shed(const client_server_t *server, const char *name, const sync_plan_t *plan)
{
    err_t problem;
    if (plan->count && !sync_run(server, name, plan, &problem))
        out_warn("%s; the shed stays, and 'shed sync %s' tries again", problem.text, name);
}

static bool run_create(const args_t *args, err_t *err)
{
    cli_t *cli = args->context;
    const char *name = args_operand(args, 0);
    autojson json_t *body = create_body(args, err);
    api_request_t request = {
        .method = "POST",
        .path = json_object_get(body, "image") ? "sheds?progress=blob" : "sheds",
        .body = body,
        .if_abandoned = "The server removes the unfinished shed.",
        .if_slow = RAISE_TIMEOUT,
    };
    if (!body || !put_project(args, body, err) || !patience_read(args, &request.timeout_ms, err))
        return false;
    // Hanging up removes the shed, and the server has a limit of its own for every step.
    request.while_heard = !patience_is_chosen(args);
    autosyncplan sync_plan_t plan = {0};
    const client_server_t *server =
        plan_sync(args, &plan, err) ? locate_for_create(cli, err) : NULL;
    if (!server)
        return false;
    out_line("Creating shed '%s' on %s...", name, server->name);
    autojson json_t *shed = api_call(server, &request, err);
    if (!shed && err->code == ERR_SHED_ALREADY_EXISTS)
        return err_code(err, err->code,
                        "shed '%s' already exists on server '%s'\n"
                        "Choose another name, or enter it with 'shed console %s'.",
                        name, server->name, name);
    if (!shed)
        return false;
    locate_claim(cli, server, name, shed);
    sync_new_shed(server, name, &plan);
    out_changed(&(change_t){"created", name, server->name, shed}, "Created shed '%s' on %s", name,
                server->name);
    out_line("Enter it with: shed console %s", name);
    return true;
}

const args_command_t create_command = {
    .name = "create",
    .operands = "NAME",
    .summary = "Create a shed and start it",
    .details = "A name has lowercase letters, digits and hyphens, and begins with a letter.\n"
               "A server's first create builds its base image, which takes a few minutes.\n"
               "With --server auto, it goes to the server that has the most free memory.\n"
               "Ctrl-C cancels, and leaves nothing behind.",
    .flags =
        ARGS_FLAGS({"repo", 'r', "REPO", "Repository to clone: owner/name, or a URL"},
                   {"local-dir", 0, "DIR", "Directory of the server's to mount and land in"},
                   {"add-dir", 0, "DIR", "Another directory to mount beside it; repeatable"},
                   {"no-provision", 0, NULL, "Skip the clone, the hooks and the sync"},
                   {"sync-profile", 0, "PROFILE", "Sync this profile (default 'default')"},
                   {"no-sync", 0, NULL, "Do not sync any files into it"},
                   {"image", 'i', "IMAGE", "Image to boot (default: the server's)"},
                   {"from-snapshot", 0, "SNAPSHOT", "Begin with a copy of this snapshot's disk"},
                   {"backend", 0, "BACKEND", "Backend to run it on (default: the server's)"},
                   {"cpus", 0, "N", "Number of CPUs (default: the server's)"},
                   {"memory", 0, "MB", "Memory in megabytes (default: the server's)"},
                   {"upper-size", 0, "SIZE", "Size of its writable disk, from 1G to 100G"},
                   {"timeout", 0, "DURATION", "Give up after this long (default: create_timeout)"}),
    .examples = "shed create demo\n"
                "shed create tool --repo https://github.com/owner/tool\n"
                "shed create app --local-dir . --add-dir ../lib\n"
                "shed create big --cpus 8 --memory 16384 --upper-size 40G\n"
                "shed create web --server lab\n"
                "shed create job --server auto",
    .run = run_create,
};

// What differs between starting and stopping.
typedef struct {
    const char *route, *action, *done;
    bool ends_tunnel;
} transition_t;

static bool change_state(cli_t *cli, const char *name, const transition_t *transition,
                         const api_request_t *request, err_t *err)
{
    const client_server_t *server = locate_shed(cli, name, err);
    if (!server)
        return false;
    autofree char *path = xasprintf("sheds/%s/%s", name, transition->route);
    api_request_t post = *request;
    post.method = "POST";
    post.path = path;
    post.if_abandoned = MAY_FINISH;
    autojson json_t *shed = api_call(server, &post, err);
    if (!shed)
        return false;
    if (transition->ends_tunnel)
        tunnel_state_release(server->name, name);
    locate_remember(cli, server, name, shed);
    out_changed(&(change_t){transition->action, name, server->name, shed}, "%s shed '%s' on %s",
                transition->done, name, server->name);
    return true;
}

static bool run_start(const args_t *args, err_t *err)
{
    static const transition_t starting = {"start", "started", "Started", false};
    api_request_t request = {.if_slow = RAISE_TIMEOUT};
    return patience_read(args, &request.timeout_ms, err) &&
           change_state(args->context, args_operand(args, 0), &starting, &request, err);
}

const args_command_t start_command = {
    .name = "start",
    .operands = "SHED",
    .summary = "Start a stopped shed",
    .flags = ARGS_FLAGS(TIMEOUT_FLAG),
    .examples = "shed start demo",
    .run = run_start,
};

static bool run_stop(const args_t *args, err_t *err)
{
    static const transition_t stopping = {"stop", "stopped", "Stopped", true};
    api_request_t request = {.timeout_ms = HALT_TIMEOUT_MS};
    return change_state(args->context, args_operand(args, 0), &stopping, &request, err);
}

const args_command_t stop_command = {
    .name = "stop",
    .operands = "SHED",
    .summary = "Stop a shed, keeping its files",
    .examples = "shed stop demo",
    .run = run_stop,
};

static bool run_delete(const args_t *args, err_t *err)
{
    cli_t *cli = args->context;
    const char *name = args_operand(args, 0);
    // The Go shed accepts this flag and deletes the files all the same.
    if (args_count(args, "keep-volume"))
        out_warn("--keep-volume has no effect: a shed's files are deleted with it");
    if (!consent_possible(args, err))
        return false;
    const client_server_t *server = locate_shed(cli, name, err);
    if (!server)
        return false;
    if (!consent_given(args, "Delete shed '%s' on %s, and every file in it?", name, server->name))
        return true;
    autofree char *path = xasprintf("sheds/%s", name);
    api_request_t request = {"DELETE", path, .timeout_ms = HALT_TIMEOUT_MS,
                             .if_abandoned = MAY_FINISH};
    autojson json_t *answer = api_call(server, &request, err);
    if (!answer)
        return false;
    tunnel_state_release(server->name, name);
    locate_remember(cli, server, name, NULL);
    out_changed(&(change_t){"deleted", name, server->name, NULL}, "Deleted shed '%s' on %s", name,
                server->name);
    return true;
}

const args_command_t delete_command = {
    .name = "delete",
    .alias = "rm",
    .operands = "SHED",
    .summary = "Delete a shed and every file in it",
    .flags = ARGS_FLAGS({"force", 'f', NULL, "Do not ask first"}, {"keep-volume", 0, NULL, NULL}),
    .examples = "shed delete demo\n"
                "shed rm -f demo",
    .run = run_delete,
};
