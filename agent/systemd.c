// A `systemctl` that comes before systemd should wait, not fail. It looks for systemd's folder and
// then calls the system bus, so both are made here. systemd inherits the bus's listening socket and
// takes it, by its address, for that of dbus.socket.
#include "agent/systemd.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "agent/cmdline.h"
#include "agent/identity.h"
#include "agent/power.h"
#include "agent/process.h"
#include "base/buf.h"
#include "base/file.h"
#include "base/log.h"
#include "base/strv.h"

#define IMAGE_INIT "/sbin/init"
#define BOOTED_MARK "/run/systemd/system"
#define OVERRIDES "/run/systemd/system.control"
#define CONTROL_SOCKET "/run/systemd/private"
#define BUS_SOCKET "/run/dbus/system_bus_socket"

static const struct sockaddr_un bus_address = {AF_UNIX, BUS_SOCKET};

static void put_number(buf_t *out, size_t value)
{
    const uint8_t bytes[] = {(uint8_t)value, (uint8_t)(value >> 8), 0, 0};
    buf_append(out, bytes, sizeof bytes);
}

// Appends a D-Bus method call without arguments, which is all header.
static void put_call(buf_t *out, size_t serial, const char *path, const char *interface,
                     const char *member, const char *destination)
{
    static const char padding[8];
    const struct {
        char code, type;
        const char *text;
    } fields[] = {{1, 'o', path}, {2, 's', interface}, {3, 's', member}, {6, 's', destination}};
    autobuf buf_t array = {0};
    for (size_t i = 0; i < ARRAY_LEN(fields); i++) {
        buf_append(&array, padding, -buf_len(&array) % 8);
        buf_append(&array, (const char[]){fields[i].code, 1, fields[i].type, 0}, 4);
        put_number(&array, strlen(fields[i].text));
        buf_append(&array, fields[i].text, strlen(fields[i].text) + 1);
    }
    // Little-endian, a call, no flags, version 1; then the length of the body.
    buf_append(out, (const char[]){'l', 1, 0, 1}, 4);
    put_number(out, 0);
    put_number(out, serial);
    put_number(out, buf_len(&array));
    buf_append(out, buf_data(&array), buf_len(&array));
    buf_append(out, padding, -buf_len(&array) % 8);
}

// `systemctl is-system-running --wait` awaits a signal that systemd puts on the bus only while it
// has a subscriber. That is usually logind, which a shed need not run.
static void subscribe(int subscriber)
{
    static const char login[] = "\0AUTH EXTERNAL 30\r\nBEGIN\r\n"; // as user "0", in hex
    autobuf buf_t out = {0};
    buf_append(&out, login, sizeof login - 1);
    put_call(&out, 1, "/org/freedesktop/DBus", "org.freedesktop.DBus", "Hello",
             "org.freedesktop.DBus");
    put_call(&out, 2, "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager", "Subscribe",
             "org.freedesktop.systemd1");
    if (connect(subscriber, (const struct sockaddr *)&bus_address, sizeof bus_address) != 0 ||
        buf_write(&out, subscriber) < 0)
        log_warn("cannot subscribe to systemd: %s", strerror(errno));
}

static int open_bus(int subscriber)
{
    mkdir("/run/systemd", 0755);
    mkdir(BOOTED_MARK, 0755);
    mkdir("/run/dbus", 0755);
    autoclose int bus = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    if (bind(bus, (const struct sockaddr *)&bus_address, sizeof bus_address) != 0 ||
        chmod(BUS_SOCKET, 0666) != 0 || listen(bus, SOMAXCONN) != 0)
        return -1;
    subscribe(subscriber);
    return fd_take(&bus);
}

// Whichever way the guest shuts down, its last step is the one that ends the machine.
static void redirect_endings(const char *exit)
{
    autofree char *unit = xasprintf("[Unit]\nDescription=End the shed\nDefaultDependencies=no\n"
                                    "Requires=shutdown.target umount.target final.target\n"
                                    "After=shutdown.target umount.target final.target\n"
                                    "SuccessAction=%s-force\n",
                                    exit);
    mkdir(OVERRIDES, 0755);
    for (const char *const *verb = STRINGS("poweroff", "halt", "reboot"); *verb; verb++) {
        autofree char *path = xasprintf(OVERRIDES "/systemd-%s.service", *verb);
        err_t err;
        if (!identity_put_file(path, unit, &err))
            log_warn("%s", err.text);
    }
}

bool systemd_is_init(void)
{
    autofree char *program = realpath(IMAGE_INIT, NULL);
    return program && str_ends(program, "/systemd");
}

bool systemd_is_up(void)
{
    return path_exists(CONTROL_SOCKET);
}

int systemd_make_subscriber(void)
{
    return socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

void systemd_become(int subscriber)
{
    if (!systemd_is_init())
        return;
    autoclose int bus = open_bus(subscriber);
    if (!process_shares_kernel() && cmdline_get()->exit)
        redirect_endings(cmdline_get()->exit);
    // Process 1 drops a signal that it does not expect yet, unless the signal is blocked.
    sigset_t held;
    sigemptyset(&held);
    sigaddset(&held, SIGNAL_POWEROFF);
    sigprocmask(SIG_SETMASK, &held, NULL);
    execl(IMAGE_INIT, IMAGE_INIT, NULL);
    log_warn("cannot run " IMAGE_INIT ": %s; going on without it", strerror(errno));
    rmdir(BOOTED_MARK);
    unlink(BUS_SOCKET);
    process_block_signals();
}
