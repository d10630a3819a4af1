// shed-net: one guest's outbound network.
#include <limits.h>
#include <signal.h>

#include "actors/vmm/helpers/net/addresses.h"
#include "actors/vmm/helpers/net/gateway.h"
#include "base/args.h"
#include "base/log.h"

enum {
    MTU_MIN = 576,   // what every IPv4 host must take whole
    MTU_MAX = 65521, // libslirp's
};

static bool run(const args_t *args, err_t *err)
{
    if (args_count(args, "stream-fd") + args_count(args, "tap-fd") != 1)
        return err_set(err, "give exactly one of --stream-fd and --tap-fd");
    bool tap = args_count(args, "tap-fd") > 0;
    int64_t fd = -1, mtu = NET_DEFAULT_MTU;
    return args_int(args, tap ? "tap-fd" : "stream-fd", 0, INT_MAX, &fd, err) &&
           args_int(args, "mtu", MTU_MIN, MTU_MAX, &mtu, err) &&
           gateway_run(tap ? LINK_TAP : LINK_STREAM, (int)fd, (size_t)mtu, err);
}

static const args_command_t command = {
    .name = "shed-net",
    .summary = "Give one guest outbound TCP, UDP, ping and DNS, but no way to its host",
    .details = "shed-server runs this for each shed. It exits when the link closes.",
    .flags =
        ARGS_FLAGS({"stream-fd", 0, "N", "The link is a stream socket to QEMU's socket netdev"},
                   {"tap-fd", 0, "N", "The link is a tap in the guest's network namespace"},
                   {"mtu", 0, "N", "The MTU that the guest's interface has"}),
    .run = run,
};

int main(int argc, char **argv)
{
    signal(SIGPIPE, SIG_IGN);
    return args_main(&command, argc, argv);
}
