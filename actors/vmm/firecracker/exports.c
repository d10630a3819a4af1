#include "actors/vmm/firecracker/exports.h"

#include <string.h>
#include <sys/socket.h>

#include "actors/vmm/firecracker/bridge.h"
#include "base/sock.h"

#define HELPER "shed-share"

static char *find_diod(err_t *err)
{
    char *path = proc_find("diod");
    if (!path)
        err_set(err, "diod, which serves directories to firecracker sheds, is not installed (on "
                     "Debian: sudo apt-get install diod)");
    return path;
}

bool exports_check(UNUSED size_t count, err_t *err)
{
    autofree char *server = find_diod(err);
    autofree char *helper = server ? proc_find_own(HELPER, err) : NULL;
    return helper;
}

// Bound to the bridge, it cannot hear another network's machine that claims a shed's address.
static int listen_on_bridge(const char *bridge, const char *gateway, err_t *err)
{
    autoclose int listener = sock_listen_tcp(gateway, 0, err);
    if (listener >= 0 &&
        setsockopt(listener, SOL_SOCKET, SO_BINDTODEVICE, bridge, (socklen_t)strlen(bridge)) != 0) {
        err_errno(err, "cannot listen on %s alone", bridge);
        return -1;
    }
    return fd_take(&listener);
}

static bool start_one(const machine_t *machine, share_t *share, err_t *err)
{
    const char *guest = machine->record->ip_address;
    autofree char *gateway = bridge_gateway(machine->config), *server = find_diod(err);
    autofree char *helper = server ? proc_find_own(HELPER, err) : NULL;
    autoclose int listener =
        helper ? listen_on_bridge(machine->config->bridge_name, gateway, err) : -1;
    if (listener < 0)
        return false;
    int port = sock_port(listener);
    share->address = sock_endpoint(gateway, port);
    const proc_spec_t spec = {.argv = STRINGS(helper, "--9p-for", guest, server, share->source,
                                              share->mount->readonly ? "--readonly" : NULL),
                              .fds = {listener}};
    return machine_spawn(machine, share->tag, &spec, err) &&
           bridge_admit(machine->config, guest, port, err);
}

bool exports_start(const machine_t *machine, err_t *err)
{
    for (size_t i = 0; i < machine->shares.count; i++)
        if (!start_one(machine, &machine->shares.items[i], err))
            return false;
    return true;
}
