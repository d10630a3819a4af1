// Everything lies in /run. The disk gets only links to it, which the next boot removes.
#include "extensions/guest/install.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "extensions/guest/service.h"
#include "proto/bundled.h"
#include "proto/traces.h"

#define BIN_FOLDER "/usr/local/bin"
#define UNIT_FOLDER "/run/systemd/system"

static bool write_text(const char *path, const char *text, err_t *err)
{
    autoclose int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    return (fd >= 0 && fd_write_all(fd, text, strlen(text))) ||
           err_errno(err, "cannot write %s", path);
}

bool install_file(const char *path, const char *text, err_t *err)
{
    autofree char *copy = xasprintf(BUNDLED_FOLDER "/%s", path + 1);
    for (char *at = copy + sizeof BUNDLED_FOLDER; *at; at++)
        if (*at == '/')
            *at = '-';
    return write_text(copy, text, err) && trace_link(TRACES_JOURNAL, path, copy, err);
}

// The folder exists only where systemd is the init.
static bool write_unit(const extension_t *self, const account_t *user, err_t *err)
{
    autofree char *path = xasprintf(UNIT_FOLDER "/%s.service", self->command.name);
    autofree char *text =
        xasprintf("[Unit]\n"
                  "Description=%s\n"
                  "StartLimitIntervalSec=0\n"
                  "\n"
                  "[Service]\n"
                  "ExecStart=" BUNDLED_FOLDER "/" BUNDLED_PROGRAM " %s\n"
                  "SyslogIdentifier=%s\n"
                  "User=%s\n"
                  "AmbientCapabilities=CAP_NET_BIND_SERVICE\n"
                  "Restart=always\n"
                  "RestartSec=2\n"
                  "\n"
                  "[Install]\n"
                  "WantedBy=multi-user.target\n",
                  self->command.summary, self->command.name, self->command.name, user->name);
    return !path_exists(UNIT_FOLDER) || write_text(path, text, err);
}

static bool install_daemon(const extension_t *self, const account_t *user, err_t *err)
{
    mkdir(RUNTIME_FOLDER, 0755);
    if (chown(RUNTIME_FOLDER, user->uid, user->gid) != 0)
        return err_errno(err, "cannot make " RUNTIME_FOLDER);
    return write_unit(self, user, err) && service_start_early(self, user, err);
}

static char *manifest_text(const extension_t *self)
{
    buf_t text = {0};
    buf_printf(&text, "namespace: %s\ndescription: %s\n", self->namespace, self->command.summary);
    if (self->serve)
        buf_printf(&text, "systemd_unit: %s.service\n", self->command.name);
    return buf_take(&text);
}

bool install_extension(const extension_t *self, const account_t *user, err_t *err)
{
    autofree char *manifest = xasprintf("/etc/shed-extensions.d/%s.yaml", self->namespace);
    autofree char *variables = xasprintf("/etc/environment.d/10-%s.conf", self->command.name);
    autofree char *program = path_join(BIN_FOLDER, self->command.name);
    autofree char *text = manifest_text(self);
    if (path_exists(manifest))
        return true;
    // The manifest comes last, since the agent acts as soon as it sees one.
    bool ready = trace_link(TRACES_JOURNAL, program, BUNDLED_FOLDER "/" BUNDLED_PROGRAM, err) &&
                 (!self->serve || install_daemon(self, user, err)) &&
                 (!self->environment || install_file(variables, self->environment, err));
    bool set_up = ready && (!self->set_up || self->set_up(user, err));
    return ready && install_file(manifest, text, err) && set_up;
}
