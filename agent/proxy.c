#include "agent/proxy.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>
#include <sys/socket.h>

#include "agent/call.h"
#include "agent/freezer.h"
#include "agent/link.h"
#include "agent/loopback.h"
#include "agent/ports.h"
#include "agent/reverse.h"
#include "base/freeze.h"
#include "base/sock.h"
#include "base/text.h"
#include "proto/proxy.h"

#define DIAL_S 10.0

static const int families[] = {AF_INET, AF_INET6};

typedef struct {
    call_t *call;
    int port, fd;
    size_t tried;
    int cause; // of the first failure
    ev_io connected;
    ev_timer deadline;
} dial_t;

static void end_dial(dial_t *self)
{
    io_watch(&self->connected, false);
    ev_timer_stop(EV_DEFAULT, &self->deadline);
    if (self->fd >= 0) {
        call_join(self->call, self->fd);
    } else {
        const char *reason = strerror(self->cause);
        call_refuse(self->call, "dial 127.0.0.1:%d: %c%s", self->port, tolower(*reason),
                    reason + 1);
    }
    free(self);
}

static void dial_next(dial_t *self, int cause)
{
    io_watch(&self->connected, false);
    fd_close(&self->fd);
    for (;; cause = errno) {
        if (!self->cause)
            self->cause = cause;
        if (self->tried == ARRAY_LEN(families)) {
            end_dial(self);
            return;
        }
        if ((self->fd = loopback_connect(families[self->tried++], self->port)) >= 0)
            break;
    }
    ev_io_set(&self->connected, self->fd, EV_WRITE);
    io_watch(&self->connected, true);
}

static void on_connected(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    dial_t *self = watcher->data;
    int cause = 0;
    getsockopt(self->fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){sizeof cause});
    // A socket that was given the very port that it dials has reached only itself.
    if (!cause && sock_port(self->fd) == self->port)
        cause = ECONNREFUSED;
    // These two come after a connection was made, and what the service sent can still be read.
    if (cause && cause != ECONNRESET && cause != EPIPE)
        dial_next(self, cause);
    else
        end_dial(self);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    dial_t *self = watcher->data;
    self->tried = ARRAY_LEN(families);
    self->cause = ETIMEDOUT;
    dial_next(self, 0);
}

static void connect_port(call_t *call, const char *operand)
{
    int port;
    if (!port_parse(operand, &port)) {
        call_refuse(call, "invalid port: %s", operand);
        return;
    }
    dial_t *self = xcalloc(1, sizeof *self);
    *self = (dial_t){.call = call, .port = port, .fd = -1};
    ev_init(&self->connected, on_connected);
    ev_timer_init(&self->deadline, on_deadline, DIAL_S, 0);
    self->connected.data = self->deadline.data = self;
    ev_timer_start(EV_DEFAULT, &self->deadline);
    dial_next(self, 0);
}

static const struct {
    const char *verb;
    bool has_operand;
    void (*run)(call_t *call, const char *operand);
} commands[] = {
    {PROXY_CONNECT, true, connect_port},
    {PROXY_LISTEN, true, reverse_listen},
    {PROXY_LISTEN_UNIX, false, reverse_listen_unix},
    {PROXY_CLAIM, true, reverse_claim},
    {PROXY_PORTS, false, ports_list},
    {PROXY_WATCH_PORTS, false, ports_watch},
    {FREEZE_COMMAND, false, freezer_start},
};

static void on_command(call_t *call, char *line)
{
    char *operand = text_trim(line);
    const char *verb = strsep(&operand, " ");
    for (size_t i = 0; i < ARRAY_LEN(commands); i++) {
        if (str_equal(verb, commands[i].verb) && commands[i].has_operand == (operand != NULL)) {
            commands[i].run(call, operand);
            return;
        }
    }
    call_refuse(call, "expected CONNECT <port>");
}

void proxy_open(const settings_t *settings, int fd)
{
    call_open(settings, fd, on_command);
}
