// `shed-server doctor`: checks this host, changing nothing, and says how to mend what is wrong.
#include <sys/file.h>
#include <sys/statvfs.h>

#include "actors/backends.h"
#include "actors/commands.h"
#include "base/file.h"
#include "base/sock.h"
#include "base/units.h"

#define SPACE_WANTED (2 * GIB)

typedef enum {
    PASS,
    WARN,
    FAIL,
} verdict_t;

typedef struct {
    const server_config_t *config;
    int failures;
} doctor_t;

PRINTF_LIKE(4, 5)
static void report(doctor_t *self, verdict_t verdict, const char *subject, const char *format, ...)
{
    static const char *const labels[] = {"PASS", "WARN", "FAIL"};
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    printf("%s  %-12s %s\n", labels[verdict], subject, text);
    self->failures += verdict == FAIL;
}

// Only the default backend is needed.
static void check_backends(doctor_t *self, const backends_t *backends)
{
    for (const driver_t *const *each = backends->drivers; *each; each++) {
        const driver_t *driver = *each;
        err_t err;
        const char *how;
        const backend_config_t *config = server_config_backend(self->config, driver->name);
        bool fatal = true;
        if (driver->check(config, &how, &err) &&
            (!driver->diagnose || driver->diagnose(config, &fatal, &err)))
            report(self, PASS, driver->name, "%s", how);
        else
            report(self, fatal && driver == backends->fallback ? FAIL : WARN, driver->name, "%s",
                   err.text);
    }
}

static void check_mounts(doctor_t *self, const driver_t *driver)
{
    const mount_list_t *mounts = &self->config->mounts;
    for (size_t i = 0; driver->shares_only_writable && i < mounts->count; i++)
        if (mounts->items[i].readonly)
            report(self, WARN, "mounts",
                   "sheds go without '%s', since %s cannot keep a guest from writing to it; share "
                   "a copy, without 'readonly'",
                   mounts->items[i].name, driver->name);
}

static void check_programs(doctor_t *self)
{
    static const struct {
        const char *program, *package, *purpose;
        verdict_t without;
    } tools[] = {
        {"mkfs.ext4", "e2fsprogs", "formats a shed's disk", FAIL},
#ifndef SHED_POSIX
        {"mmdebstrap", "mmdebstrap", "builds the base image", WARN},
        {"mkfs.erofs", "erofs-utils", "packs images", WARN},
#endif
    };
    for (size_t i = 0; i < ARRAY_LEN(tools); i++) {
        autofree char *path = proc_find(tools[i].program);
        if (path)
            report(self, PASS, tools[i].program, "%s", path);
        else
            report(self, tools[i].without, tools[i].program, "it %s; install the package %s",
                   tools[i].purpose, tools[i].package);
    }
    int before = self->failures;
#ifdef SHED_POSIX
    const char *const *helpers = STRINGS("shed-agent", "shed-console");
#else
    const char *const *helpers = STRINGS("shed-agent", "shed-vsock", "shed-net", "shed-console",
                                         "shed-share", "shed-build-base");
#endif
    for (const char *const *name = helpers; *name; name++) {
        err_t err;
        autofree char *path = proc_find_own(*name, &err);
        if (!path)
            report(self, FAIL, "helpers", "%s", err.text);
    }
    if (self->failures == before)
        report(self, PASS, "helpers", "the agent and the helper programs are in place");
}

static void check_folder(doctor_t *self, const char *subject, const char *path)
{
    autofree char *existing = xstrdup(path);
    while (!path_exists(existing)) {
        autofree char *parent = path_parent(existing);
        str_set(&existing, parent);
    }
    struct statvfs disk;
    if (access(existing, W_OK | X_OK) != 0 || statvfs(existing, &disk) != 0) {
        report(self, FAIL, subject, "cannot write to %s: %s", existing, strerror(errno));
        return;
    }
    uint64_t space = (uint64_t)disk.f_bavail * disk.f_frsize;
    report(self, space < SPACE_WANTED ? WARN : PASS, subject, "%s, %s free", path,
           size_format((int64_t)space).text);
}

static void check_port(doctor_t *self, const char *key, const char *address, int port)
{
    err_t err;
    autoclose int listener = sock_listen_tcp(address, port, &err);
    if (listener >= 0)
        report(self, PASS, key, "%d is free", port);
    else
        report(self, FAIL, key, "%s; choose another in server.yaml", err.text);
}

static void check_server(doctor_t *self)
{
    autofree char *path = path_join(self->config->state_dir, "server.lock");
    autoclose int lock = open(path, O_RDONLY | O_CLOEXEC);
    if (lock >= 0 && flock(lock, LOCK_SH | LOCK_NB) != 0) {
        report(self, PASS, "server", "running");
        return;
    }
    fd_close(&lock);
    report(self, WARN, "server", "not running; start it with: shed-server serve");
    check_port(self, server_config_api_key(self->config), self->config->http_address,
               self->config->api_port);
    check_port(self, "ssh_port", self->config->ssh_address, self->config->ssh_port);
}

static bool run_doctor(const args_t *args, err_t *err)
{
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    doctor_t self = {.config = config};
    backends_t backends;
    if (!config || !backends_choose(config, &backends, err)) {
        report(&self, FAIL, "config", "%s", err->text);
        return err_set(err, "the other checks need a valid config");
    }
    report(&self, PASS, "config", "%s", config->path ? config->path : "no file, so all defaults");
    for (size_t i = 0; i < config->warnings.count; i++)
        report(&self, WARN, "config", "%s", config->warnings.items[i]);
    check_backends(&self, &backends);
    check_mounts(&self, backends.fallback);
    check_programs(&self);
    check_folder(&self, "state_dir", config->state_dir);
    check_folder(&self, "cache", config->cache_dir);
    check_server(&self);
    return self.failures == 0 || err_set(err, "%d of the checks failed", self.failures);
}

const args_command_t doctor_command = {
    .name = "doctor",
    .summary = "Check that this host can run sheds",
    .examples = "shed-server doctor",
    .run = run_doctor,
};
