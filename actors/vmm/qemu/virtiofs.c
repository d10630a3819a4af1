#include "actors/vmm/qemu/virtiofs.h"

#include "base/sock.h"

#define HELPER "shed-share"

enum {
    SHARES_MAX = 19 // a microvm has room for 24 devices, and five are taken
};

static char *find_virtiofsd(err_t *err)
{
    for (const char *const *place = STRINGS("/usr/lib/qemu/virtiofsd", "/usr/libexec/virtiofsd",
                                            "/usr/lib/virtiofsd", "virtiofsd");
         *place; place++) {
        char *path = proc_find(*place);
        if (path)
            return path;
    }
    err_set(err, "virtiofsd is not installed; install the package virtiofsd (on Debian 12, "
                 "qemu-system-common)");
    return NULL;
}

bool virtiofs_check(size_t count, err_t *err)
{
    if (count >= SHARES_MAX)
        return err_set(err, "a qemu shed can mount at most %d directories; mount a parent of some",
                       SHARES_MAX);
    autofree char *server = find_virtiofsd(err);
    autofree char *helper = server ? proc_find_own(HELPER, err) : NULL;
    return helper;
}

static bool start_one(const machine_t *machine, const share_t *share, err_t *err)
{
    autofree char *server = find_virtiofsd(err);
    autofree char *helper = server ? proc_find_own(HELPER, err) : NULL;
    autofree char *socket = xasprintf("%s/%s.sock", machine->dir, share->tag);
    autoclose int listener = helper ? sock_listen_unix(socket, err) : -1;
    if (listener < 0)
        return false;
    fd_set_nonblocking(listener, false);
    const proc_spec_t spec = {.argv = STRINGS(helper, server, share->source,
                                              share->mount->readonly ? "--readonly" : NULL),
                              .fds = {listener}};
    return machine_spawn(machine, share->tag, &spec, err);
}

bool virtiofs_start(const machine_t *machine, err_t *err)
{
    for (size_t i = 0; i < machine->shares.count; i++)
        if (!start_one(machine, &machine->shares.items[i], err))
            return false;
    return true;
}
