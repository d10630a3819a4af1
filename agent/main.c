// shed-agent: a guest's first process, and the program through which the host reaches it.
#include <stdio.h>
#include <unistd.h>

#include "agent/boot.h"
#include "agent/cmd_extend.h"
#include "agent/cmd_publish.h"
#include "agent/contained.h"
#include "agent/hook.h"
#include "agent/serve.h"
#include "agent/sudo.h"
#include "base/log.h"

static const char usage[] =
    "Usage: shed-agent publish [OPTIONS] NAMESPACE [JSON | -]\n"
    "       shed-agent serve --listen-dir DIR [--etc DIR] [--publish-port PORT]\n"
    "       shed-agent version\n"
    "\n"
    "`publish` sends a message to a listener on the host; see shed-agent publish --help.\n"
    "\n"
    "A shed starts its agent by itself. By hand, `serve` speaks the agent's protocol on\n"
    "DIR/{1024,1026,1028}.sock, runs commands as you, and leaves the system alone.\n"
    "It reads passwd, group and environment.d from the --etc folder, by default /etc.\n";

int main(int argc, char **argv)
{
    if (sudo_is_called(argv[0]))
        return sudo_main(argv);
    log_set_source("shed-agent");
    // The kernel passes on any word of its command line that it does not know.
    if (getpid() == 1 && str_equal(argv[0], "/init"))
        boot_run();

    const char *command = argc > 1 ? argv[1] : "";
    if (str_equal(command, "publish"))
        return cmd_publish_main(argv + 2);
    if (str_equal(command, "serve"))
        return serve_main(argv + 2);
    if (str_equal(command, "extend"))
        return cmd_extend_main(argv);
    if (str_equal(command, "hook"))
        return hook_main(argv + 2);
    if (str_equal(command, "container-init"))
        return contained_main(argv + 2);
    if (str_equal(command, "version") || str_equal(command, "--version")) {
        puts("shed-agent " SHED_VERSION);
        return 0;
    }
    bool asked = str_equal(command, "help") || str_equal(command, "--help");
    fputs(usage, asked ? stdout : stderr);
    return asked ? 0 : 2;
}
