#include "cli/sync.h"

#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/text.h"
#include "cli/cli.h"
#include "cli/output.h"
#include "cli/progress.h"
#include "cli/ssh.h"
#include "proto/errors.h"

#define STEP_TIMEOUT_MS (60 * MINUTE_MS)
#define GUEST_LOG_DIR "/var/log/shed"
// An image whose only user is root needs no sudo.
#define DEFINE_SUDO "command -v sudo >/dev/null || [ \"$(id -u)\" != 0 ] || sudo() { \"$@\"; }\n"
// Or GNU tar reads a backslash in a name as an escape. Other tars ignore the variable.
#define TAR_OPTIONS "--no-unquote"
#define UNPACK "TAR_OPTIONS=" TAR_OPTIONS " tar -xzpof - -C "

// For sh in the guest, with the directory as $1. Modes are kept, and owners are not.
static const char unpack_tree[] = "mkdir -p -- \"$1\" && " UNPACK "\"$1\"";
// The one file $2 becomes $3, whole or not at all.
static const char unpack_file[] =
    "mkdir -p -- \"$1\" && draft=$(mktemp -d -- \"$1/.shed-sync.XXXXXX\") || exit\n"
    "trap 'rm -rf -- \"$draft\"' EXIT; trap 'exit 1' HUP PIPE\n" UNPACK
    "\"$draft\" && mv -f -- \"$draft/$2\" \"$3\"";

typedef struct {
    strv_t ssh; // empty in a dry run
    buf_t log;
} sync_t;

// One path, worked out.
typedef struct {
    strv_t tar;    // packs it here
    char *unpack;  // the guest's command
    char *landing; // for people
} transfer_t;

static void transfer_free(transfer_t *transfer)
{
    strv_free(&transfer->tar);
    free(transfer->unpack);
    free(transfer->landing);
}

PRINTF_LIKE(2, 3)
static void say(sync_t *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    progress_step(text);
    buf_printf(&self->log, "%s\n", text);
}

static void show_output(void *self, const char *line)
{
    say(self, "  %s", line);
}

static bool run_remote(sync_t *self, const char *command, int input, bool shown, err_t *err)
{
    autostrv strv_t argv = {0};
    strv_extend(&argv, strv_view(&self->ssh));
    strv_addf(&argv, DEFINE_SUDO "%s", command);
    const proc_watch_t watch = {.timeout_ms = STEP_TIMEOUT_MS,
                                .on_line = shown ? show_output : NULL,
                                .cancelled = progress_cancelled,
                                .context = self};
    return proc_run(&(proc_spec_t){.argv = strv_view(&argv), .input = input}, &watch, err);
}

// A path in the guest as one shell word.
static char *guest_word(const char *path)
{
    bool in_home = str_equal(path, "~") || str_starts(path, "~/");
    autofree char *quoted = text_shell_quote(path + in_home);
    return xasprintf("%s%s", in_home ? "\"$HOME\"" : "", quoted);
}

static char *unpack_command(const char *folder, const char *file, const char *target)
{
    autofree char *below = xasprintf("%s/", folder);
    bool system = str_starts(below, "/etc/") || str_starts(below, "/usr/") ||
                  str_starts(below, "/var/") || str_starts(below, "/opt/");
    autofree char *script = text_shell_quote(file ? unpack_file : unpack_tree);
    autofree char *folder_word = guest_word(folder);
    autofree char *file_word = text_shell_quote(file ? file : "");
    autofree char *target_word = guest_word(file ? target : "");
    return xasprintf("%ssh -c %s sync %s %s %s", system ? "sudo " : "", script, folder_word,
                     file_word, target_word);
}

static char *without_end_slashes(const char *path)
{
    size_t length = strlen(path);
    while (length > 1 && path[length - 1] == '/')
        length--;
    return xstrndup(path, length);
}

static void plan_file(const char *source, const char *target, transfer_t *transfer)
{
    const char *name = strrchr(source, '/') + 1;
    autofree char *parent = path_parent(source);
    strv_extend(&transfer->tar, STRINGS("-h", "-C", parent));
    strv_addf(&transfer->tar, "./%s", name);
    transfer->landing = xasprintf("%s%s", target, str_ends(target, "/") ? name : "");
    autofree char *folder = path_parent(transfer->landing);
    transfer->unpack = unpack_command(folder, name, transfer->landing);
}

// As in the Go shed, a directory keeps its own name, and the target's last part is not used.
static void plan_directory(const char *source, const char *target, transfer_t *transfer)
{
    autofree char *bare = without_end_slashes(target);
    autofree char *parent = str_equal(bare, "~") ? xstrdup(bare) : path_parent(bare);
    strv_extend(&transfer->tar, STRINGS("-C", source, "."));
    transfer->landing = path_join(parent, strrchr(source, '/') + 1);
    transfer->unpack = unpack_command(transfer->landing, NULL, NULL);
}

// Leaves `transfer->unpack` NULL if nothing matches.
static bool plan_matches(const char *source, const sync_path_t *path, transfer_t *transfer,
                         err_t *err)
{
    autostrv strv_t names = {0};
    if (!dir_list(source, &names, err))
        return false;
    strv_extend(&transfer->tar, STRINGS("-h", "-C", source));
    size_t before = transfer->tar.count;
    for (size_t i = 0; i < names.count; i++) {
        autofree char *file = path_join(source, names.items[i]);
        struct stat status;
        if (fnmatch(path->include, names.items[i], 0) == 0 && stat(file, &status) == 0 &&
            S_ISREG(status.st_mode))
            strv_addf(&transfer->tar, "./%s", names.items[i]);
    }
    transfer->landing = xstrdup(path->target);
    if (transfer->tar.count > before)
        transfer->unpack = unpack_command(path->target, NULL, NULL);
    return true;
}

static bool send_archive(sync_t *self, const transfer_t *transfer, int complaints, err_t *err)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return err_errno(err, "cannot make a pipe");
    pid_t tar = proc_spawn(
        &(proc_spec_t){.argv = strv_view(&transfer->tar), .output = ends[1], .errors = complaints},
        err);
    close(ends[1]);
    bool sent = tar >= 0 && run_remote(self, transfer->unpack, ends[0], false, err);
    close(ends[0]);
    int status = 0;
    while (tar >= 0 && waitpid(tar, &status, 0) < 0 && errno == EINTR)
        continue;
    if (!sent || status == 0)
        return sent;
    autobuf buf_t said = {0};
    lseek(complaints, 0, SEEK_SET);
    buf_read(&said, complaints, KIB);
    autofree char *text = buf_take(&said);
    return err_set(err, "not all of it could be read: %s", text_trim(text));
}

static bool send_transfer(sync_t *self, const transfer_t *transfer, err_t *err)
{
    FILE *complaints = tmpfile();
    if (!complaints)
        return err_errno(err, "cannot make a temporary file");
    bool sent = send_archive(self, transfer, fileno(complaints), err);
    fclose(complaints);
    return sent;
}

static bool sync_path(sync_t *self, const sync_path_t *path, err_t *err)
{
    autofree char *expanded = cli_path(path->source, err);
    if (!expanded)
        return false;
    autofree char *absolute = path_absolute(expanded);
    autofree char *source = without_end_slashes(absolute);
    struct stat status;
    if (stat(source, &status) != 0) {
        if (errno != ENOENT && errno != ENOTDIR)
            return err_errno(err, "cannot read it");
        say(self, "Skipping %s: it does not exist", path->source);
        return true;
    }
    __attribute__((cleanup(transfer_free))) transfer_t transfer = {0};
    strv_extend(&transfer.tar, STRINGS("tar", "-czf", "-"));
    if (S_ISREG(status.st_mode))
        plan_file(source, path->target, &transfer);
    else if (!S_ISDIR(status.st_mode))
        return err_set(err, "it is neither a file nor a directory");
    else if (!path->include)
        plan_directory(source, path->target, &transfer);
    else if (!plan_matches(source, path, &transfer, err))
        return false;
    if (!transfer.unpack) {
        say(self, "Skipping %s: no file matches %s", path->source, path->include);
        return true;
    }
    say(self, "%s %s%s%s to %s", self->ssh.count ? "Copying" : "Would copy", path->source,
        path->include ? "/" : "", path->include ? path->include : "", transfer.landing);
    return !self->ssh.count || send_transfer(self, &transfer, err);
}

static bool sync_feature(sync_t *self, const sync_feature_t *feature, err_t *err)
{
    for (size_t i = 0; i < feature->path_count; i++)
        if (!sync_path(self, &feature->paths[i], err))
            return err_wrap(err, "cannot copy %s", feature->paths[i].source);
    for (size_t i = 0; i < feature->commands.count; i++) {
        autofree char *command = xasprintf("sudo %s", feature->commands.items[i]);
        say(self, "%s %s", self->ssh.count ? "Running" : "Would run", command);
        if (self->ssh.count && !run_remote(self, command, 0, true, err))
            return err_wrap(err, "postSync");
    }
    return true;
}

// The log is a courtesy, so a guest that cannot keep it fails nothing.
static void save_log(sync_t *self)
{
    FILE *copy = tmpfile();
    err_t err;
    if (!copy)
        return;
    if (fd_write_all(fileno(copy), buf_data(&self->log), buf_len(&self->log)) &&
        lseek(fileno(copy), 0, SEEK_SET) == 0 &&
        !run_remote(self,
                    "sudo sh -c 'mkdir -p " GUEST_LOG_DIR " && cat >" GUEST_LOG_DIR "/sync.log'",
                    fileno(copy), false, &err))
        out_verbose("Cannot write " GUEST_LOG_DIR "/sync.log: %s", err.text);
    fclose(copy);
}

static void sync_features(sync_t *self, const sync_plan_t *plan, strv_t *failed)
{
    for (size_t i = 0; i < plan->count && !progress_tick(); i++) {
        err_t err;
        if (sync_feature(self, &plan->features[i], &err))
            continue;
        err_wrap(&err, "feature '%s'", plan->features[i].name);
        progress_warn(err.text);
        buf_printf(&self->log, "%s\n", err.text);
        strv_add(failed, plan->features[i].name);
    }
}

bool sync_run(const client_server_t *server, const char *shed, const sync_plan_t *plan, err_t *err)
{
    sync_t self = {0};
    if (server && !ssh_command(server, shed, false, &self.ssh, err)) {
        strv_free(&self.ssh);
        return false;
    }
    // Or the tar of macOS adds a ._ file beside each one.
    setenv("COPYFILE_DISABLE", "1", true);
    setenv("TAR_OPTIONS", TAR_OPTIONS, true);
    buf_printf(&self.log, "shed sync at %s\n", timestamp_format(clock_wall_us()).text);
    autostrv strv_t failed = {0};
    progress_begin();
    sync_features(&self, plan, &failed);
    bool cancelled = progress_tick();
    if (server && !cancelled)
        save_log(&self);
    progress_end();
    strv_free(&self.ssh);
    buf_free(&self.log);
    if (cancelled)
        return err_code(err, ERR_CANCELLED, "interrupted\nSome files may not have been copied.");
    autofree char *names = strv_join(&failed, ", ");
    return !failed.count || err_set(err, "cannot sync %s to shed '%s'", names, shed);
}

bool sync_prepare(const char *profile, const char *feature, sync_plan_t *plan, err_t *err)
{
    autofree char *path = cli_path(SYNC_CONFIG_PATH, err);
    if (!path) {
        err->code = ERR_NOT_FOUND;
        return false;
    }
    bool loaded = sync_plan_load(path, profile, feature, plan, err);
    for (size_t i = 0; i < plan->warnings.count; i++)
        out_warn("%s", plan->warnings.items[i]);
    return loaded;
}
