// docker-credential-shed: the credential helper that Docker, Podman and skopeo run.
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "extensions/credentials/guest/ask.h"
#include "extensions/credentials/guest/programs.h"
#include "extensions/guest/install.h"
#include "proto/bundled.h"
#include "proto/traces.h"

#define NAME "docker-credential-shed"

static json_t *ask(const json_t *request, err_t *err)
{
    return ask_open(NAMESPACE_DOCKER, NULL, err) ? ask_host(request, err) : NULL;
}

// Any other failure would stop even a public pull.
static bool leaves_anonymous(const err_t *err)
{
    return err->code == ASK_UNANSWERED || err->code == ASK_REFUSED || err->code == ASK_NOT_FOUND;
}

static bool print(const json_t *value, err_t *err)
{
    if (!value)
        return err_set(err, "invalid response from host agent");
    autofree char *line = json_line(value);
    return (puts(line) >= 0 && fflush(stdout) == 0) || err_errno(err, "cannot write");
}

static bool run_get(UNUSED const args_t *args, err_t *err)
{
    char input[REGISTRY_LENGTH_MAX + 2] = {0};
    size_t length = fread(input, 1, sizeof input - 1, stdin);
    bool is_text = length <= REGISTRY_LENGTH_MAX && strlen(input) == length;
    const char *registry = text_trim(input);
    autojson json_t *request = json_pack("{s:s,s:s}", "operation", "get", "server_url", registry);
    if (!is_text || !*registry || !request)
        return err_set(err, "give a registry's name on stdin");
    autojson json_t *response = ask(request, err);
    if (!response && leaves_anonymous(err)) {
        puts(DOCKER_NOT_FOUND);
        return err->code == ASK_NOT_FOUND ? err_set(err, "%s", "")
                                          : err_wrap(err, "going on without a login");
    }
    autojson json_t *login = json_pack("{s:s,s:s,s:s}", "ServerURL", registry, "Username",
                                       json_get_string(response, "username"), "Secret",
                                       json_get_string(response, "secret"));
    return response && print(login, err);
}

static bool run_list(UNUSED const args_t *args, err_t *err)
{
    autojson json_t *request = json_pack("{s:s}", "operation", "list"), *none = json_object();
    autojson json_t *response = ask(request, err);
    const json_t *registries = json_object_get(response, "registries");
    return (response || leaves_anonymous(err)) &&
           print(json_is_object(registries) ? registries : none, err);
}

static bool run_change(UNUSED const args_t *args, err_t *err)
{
    return err_set(err, "logins are kept on the host: run `docker login` or `docker logout` there");
}

static bool run_nothing(UNUSED const args_t *args, err_t *err)
{
    return err_set(err, "give a command: get, list or version");
}

// With a credsStore, Docker would no longer read these.
static bool has_own_logins(const char *path)
{
    autojson json_t *config = json_read_file(path, 4 * MIB, &(err_t){0});
    return json_object_size(json_object_get(config, "auths")) > 0;
}

// A shared directory is the host's, and so is the Docker config in it.
static bool is_on_own_disk(const char *path)
{
    autofree char *real = realpath(path, NULL);
    for (char *slash; real && (slash = strrchr(real, '/')); *slash = '\0') {
        struct statx status;
        if (statx(AT_FDCWD, real, 0, 0, &status) != 0 ||
            (status.stx_attributes & STATX_ATTR_MOUNT_ROOT))
            return false;
    }
    return real != NULL;
}

static bool name_as_store(const char *home, uid_t uid, gid_t gid, err_t *err)
{
    autofree char *folder = path_join(home, ".docker"), *path = path_join(folder, "config.json");
    if (!is_on_own_disk(home))
        return true;
    if (mkdir(folder, 0700) == 0 && chown(folder, uid, gid) != 0)
        return err_errno(err, "cannot make %s", folder);
    if (!is_on_own_disk(folder))
        return true;
    autoclose int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd >= 0 && (!fd_write_all(fd, "{}\n", 3) || fchown(fd, uid, gid) != 0))
        return err_errno(err, "cannot write %s", path);
    struct stat status;
    if (lstat(path, &status) != 0 || !S_ISREG(status.st_mode) || has_own_logins(path))
        return true;
    return trace_setting(TRACES_JOURNAL, path, "credsStore", "shed", err);
}

// Podman, Buildah and skopeo ignore credsStore, and have a list of their own.
static bool set_up(const account_t *user, err_t *err)
{
    return install_file("/etc/containers/registries.conf.d/10-shed.conf",
                        "credential-helpers = [\"containers-auth.json\", \"shed\"]\n", err) &&
           name_as_store("/root", 0, 0, err) &&
           name_as_store(user->home, user->uid, user->gid, err);
}

static const args_command_t get_command = {
    .name = "get", .summary = "Print the login for the registry named on stdin", .run = run_get};
static const args_command_t list_command = {
    .name = "list", .summary = "Print the registries that have a login", .run = run_list};
static const args_command_t store_command = {.name = "store", .alias = "erase", .run = run_change};

const extension_t docker_extension = {
    .namespace = NAMESPACE_DOCKER,
    .command = {.name = NAME,
                .summary = "Registry logins from the host",
                .commands = ARGS_COMMANDS(&get_command, &list_command, &store_command),
                .run = run_nothing},
    .set_up = set_up,
};
