#include "actors/vmm/firecracker/bridge.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/subnet.h"

#define FORWARDING "/proc/sys/net/ipv4/ip_forward"
#define FORWARDING_FILE "/etc/sysctl.d/60-shed.conf"
#define TOOL_TIMEOUT_MS (30 * SECOND_MS)
// Left to itself a bridge borrows a port's, and guests lose their gateway when that port goes.
#define BRIDGE_MAC "02:fc:ff:00:00:01"

bool bridge_run(const char *const *argv, err_t *err)
{
    return proc_run(&(proc_spec_t){.argv = argv}, &(proc_watch_t){.timeout_ms = TOOL_TIMEOUT_MS},
                    err);
}

// The answer goes to a file, since proc_run() keeps only the end of a long one.
json_t *bridge_ask_ip(const char *const *arguments, err_t *err)
{
    autostrv strv_t argv = {0};
    strv_extend(&argv, STRINGS("/bin/sh", "-c", "exec \"$@\" >&3", "sh"));
    autofree char *ip = proc_find("ip");
    strv_extend(&argv, STRINGS(ip ? ip : "ip", "-json"));
    strv_extend(&argv, arguments);
    autoclose int answer = memfd_create("ip", MFD_CLOEXEC);
    if (answer < 0) {
        err_errno(err, "cannot run ip");
        return NULL;
    }
    if (!proc_run(&(proc_spec_t){.argv = strv_view(&argv), .fds = {answer}},
                  &(proc_watch_t){.timeout_ms = TOOL_TIMEOUT_MS}, err))
        return NULL;
    autofree char *path = xasprintf("/proc/self/fd/%d", answer);
    json_error_t problem;
    json_t *list = json_load_file(path, 0, &problem);
    if (!list)
        err_set(err, "cannot read what ip -json %s printed: %s", arguments[0], problem.text);
    return list;
}

static char *first_resolver(const char *path)
{
    autobuf buf_t text = {0};
    file_read(path, MIB, &text, &(err_t){0});
    buf_puts(&text, "\n");
    for (char *line; (line = buf_take_line(&text));) {
        char word[INET_ADDRSTRLEN + 1];
        struct in_addr address;
        bool found = sscanf(line, "nameserver %16s", word) == 1 &&
                     inet_pton(AF_INET, word, &address) == 1 && address.s_addr &&
                     ntohl(address.s_addr) >> 24 != IN_LOOPBACKNET;
        free(line);
        if (found)
            return xstrdup(word);
    }
    return NULL;
}

// The second file has the servers behind systemd-resolved's stub on loopback.
char *bridge_resolver(const backend_config_t *config)
{
    char *found = config->dns ? xstrdup(config->dns) : first_resolver("/etc/resolv.conf");
    return found ? found : first_resolver("/run/systemd/resolve/resolv.conf");
}

char *bridge_gateway(const backend_config_t *config)
{
    subnet_t subnet;
    subnet_parse(config->bridge_cidr, &subnet);
    return ipv4_text(subnet.address);
}

// One transaction, so there is no moment without rules; a flush leaves the set as it is. A refusal
// here stands whatever the host's other tables accept. A segment that cannot open a connection gets
// in unasked, so that a mount outlasts the connection tracker's memory of it.
static char *write_rules(const backend_config_t *config)
{
    autofree char *resolver = bridge_resolver(config), *gateway = bridge_gateway(config);
    autofree char *dns =
        resolver ? xasprintf("ip daddr %s meta l4proto { tcp, udp } th dport 53 accept", resolver)
                 : xstrdup("");
    return xasprintf("table inet shed-%1$s\n"
                     "flush table inet shed-%1$s\n"
                     "table inet shed-%1$s {\n"
                     "  set shares { type ipv4_addr . inet_service; flags timeout; }\n"
                     "  chain refuse {\n"
                     "    meta l4proto tcp reject with tcp reset\n"
                     "    reject\n"
                     "  }\n"
                     "  chain to_host {\n"
                     "    ct state established,related accept\n"
                     "    icmp type echo-request ip daddr %2$s accept\n"
                     "    ip daddr %4$s ip saddr . tcp dport @shares accept\n"
                     "    ip daddr %4$s tcp flags & (syn | ack) == ack accept\n"
                     "    %3$s\n"
                     "    goto refuse\n"
                     "  }\n"
                     "  chain outward {\n"
                     "    oifname \"%1$s\" goto refuse\n"
                     "    tcp flags syn tcp option maxseg size set rt mtu\n"
                     "    %3$s\n"
                     "    ip daddr 169.254.0.0/16 goto refuse\n"
                     "    ct status dnat goto refuse\n"
                     "  }\n"
                     "  chain input {\n"
                     "    type filter hook input priority -10\n"
                     "    iifname \"%1$s\" goto to_host\n"
                     "  }\n"
                     "  chain forward {\n"
                     "    type filter hook forward priority -10\n"
                     "    iifname \"%1$s\" goto outward\n"
                     "    oifname \"%1$s\" ct state established,related accept\n"
                     "    oifname \"%1$s\" drop\n"
                     "  }\n"
                     "  chain postrouting {\n"
                     "    type nat hook postrouting priority 100\n"
                     "    ip saddr %2$s oifname != \"%1$s\" masquerade\n"
                     "  }\n"
                     "}\n",
                     config->bridge_name, config->bridge_cidr, dns, gateway);
}

// Appends a rule to one of iptables' chains, if that drops by default. `match` is as -S prints it.
static bool pass_chain(const char *listing, const char *chain, const char *const *match, err_t *err)
{
    autostrv strv_t argv = {0};
    strv_extend(&argv, STRINGS("iptables", "-w", "-A", chain));
    strv_extend(&argv, match);
    strv_extend(&argv, STRINGS("-j", "ACCEPT"));
    autofree char *policy = xasprintf("-P %s DROP", chain), *command = strv_join(&argv, " ");
    return !strstr(listing, policy) || strstr(listing, strstr(command, "-A")) ||
           bridge_run(strv_view(&argv), err);
}

static bool list_chain(const char *chain, buf_t *listing)
{
    return proc_run(&(proc_spec_t){.argv = STRINGS("iptables", "-w", "-S", chain)},
                    &(proc_watch_t){.timeout_ms = TOOL_TIMEOUT_MS, .output = listing}, &(err_t){0});
}

// Docker and ufw have iptables drop all that is forwarded, and ufw the calls to file servers too,
// which no table of ours can overrule.
static bool pass_iptables(const backend_config_t *config, err_t *err)
{
    const char *bridge = config->bridge_name;
    autofree char *gateway = bridge_gateway(config), *alone = xasprintf("%s/32", gateway);
    autobuf buf_t forward = {0}, input = {0};
    return !list_chain("FORWARD", &forward) || !list_chain("INPUT", &input) ||
           (pass_chain(buf_data(&forward), "FORWARD", STRINGS("-i", bridge), err) &&
            pass_chain(buf_data(&forward), "FORWARD", STRINGS("-o", bridge), err) &&
            pass_chain(buf_data(&input), "INPUT", STRINGS("-d", alone, "-i", bridge, "-p", "tcp"),
                       err));
}

// The rules would cut the host off from whatever else is on the link.
static bool check_own(const backend_config_t *config, const json_t *links, bool *exists, err_t *err)
{
    const char *bridge = config->bridge_name;
    for (size_t i = 0; i < json_array_size(links); i++) {
        const json_t *link = json_array_get(links, i), *info = json_object_get(link, "linkinfo");
        const char *name = json_get_string(link, "ifname");
        const char *kind = json_get_string(info, "info_kind");
        bool is_it = str_equal(name, bridge);
        *exists = *exists || is_it;
        if (is_it ? !str_equal(kind, "bridge")
                  : str_equal(json_get_string(link, "master"), bridge) && !str_equal(kind, "tun"))
            return err_set(err,
                           "%s is not a bridge for sheds alone (see the link %s); choose another "
                           "firecracker.bridge_name",
                           bridge, name);
    }
    return true;
}

// A route wider than a /8, such as a VPN's half of everything, is a default in all but name.
static bool check_routes(const backend_config_t *config, err_t *err)
{
    autojson json_t *routes = bridge_ask_ip(STRINGS("-4", "route"), err);
    subnet_t ours, theirs;
    subnet_parse(config->bridge_cidr, &ours);
    for (size_t i = 0; i < json_array_size(routes); i++) {
        const json_t *route = json_array_get(routes, i);
        const char *to = json_get_string(route, "dst"), *device = json_get_string(route, "dev");
        if (to && device && !str_equal(device, config->bridge_name) &&
            !json_object_get(route, "gateway") && subnet_parse(to, &theirs) &&
            subnet_overlaps(&ours, &theirs))
            return err_set(err, "firecracker.bridge_cidr %s overlaps %s on %s; choose another",
                           config->bridge_cidr, to, device);
    }
    return routes;
}

bool bridge_prepare(const backend_config_t *config, const json_t *links, err_t *err)
{
    const char *bridge = config->bridge_name;
    autofree char *rules = write_rules(config);
    bool exists = false;
    if (!check_own(config, links, &exists, err) || !check_routes(config, err))
        return false;
    return (bridge_run(STRINGS("nft", rules), err) && pass_iptables(config, err) &&
            (exists || bridge_run(STRINGS("ip", "link", "add", "name", bridge, "address",
                                          BRIDGE_MAC, "type", "bridge"),
                                  err)) &&
            bridge_run(STRINGS("ip", "address", "replace", config->bridge_cidr, "dev", bridge),
                       err) &&
            bridge_run(STRINGS("ip", "link", "set", "dev", bridge, "up"), err)) ||
           err_wrap(err, "cannot prepare the bridge %s", bridge);
}

// The guest has one start_timeout to boot, and another to mount.
bool bridge_admit(const backend_config_t *config, const char *guest, int port, err_t *err)
{
    autofree char *script =
        xasprintf("add element inet shed-%s shares { %s . %d timeout %" PRId64 "s }",
                  config->bridge_name, guest, port, 2 * config->start_timeout_ms / SECOND_MS + 1);
    return bridge_run(STRINGS("nft", script), err) ||
           err_wrap(err, "cannot let the guest call its file server");
}

bool bridge_diagnose(const backend_config_t *config, bool *fatal, err_t *err)
{
    autojson json_t *links = bridge_ask_ip(STRINGS("-details", "link"), err);
    autofree char *table = xasprintf("shed-%s", config->bridge_name);
    autofree char *resolver = bridge_resolver(config);
    bool exists = false;
    *fatal = !links || !check_own(config, links, &exists, err) || !check_routes(config, err);
    if (*fatal)
        return false;
    if (exists && !bridge_run(STRINGS("nft", "list", "table", "inet", table), err))
        return err_set(err,
                       "%s has lost its nftables rules, so running sheds can reach this host; "
                       "run: sudo shed-server setup",
                       config->bridge_name);
    return resolver || err_set(err, "sheds get no DNS, as this host has no IPv4 nameserver off "
                                    "loopback; set firecracker.dns");
}

bool bridge_host_forwards(void)
{
    autobuf buf_t setting = {0};
    return file_read(FORWARDING, KIB, &setting, &(err_t){0}) && *buf_data(&setting) != '0';
}

bool bridge_enable_forwarding(err_t *err)
{
    static const char text[] = "# Written by shed-server setup, for the firecracker backend.\n"
                               "net.ipv4.ip_forward = 1\n";
    autoclose int setting = open(FORWARDING, O_WRONLY | O_CLOEXEC);
    if (setting < 0 || !fd_write_all(setting, "1\n", 2))
        return err_errno(err, "cannot write " FORWARDING);
    return file_replace(FORWARDING_FILE, text, strlen(text), 0644, err);
}
