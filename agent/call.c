#include "agent/call.h"

#include <string.h>

#include "agent/cmdline.h"
#include "agent/link.h"
#include "agent/process.h"
#include "base/chunks.h"
#include "base/relay.h"
#include "proto/proxy.h"

#define COMMAND_S 5.0
#define LAST_WORDS_S 30.0

static relays_t *relays;
static chunks_t *chunks; // NULL unless the hypervisor needs them
static size_t open_calls;

static void end(call_t *self)
{
    io_watch(&self->reader, false);
    io_watch(&self->writer, false);
    ev_timer_stop(EV_DEFAULT, &self->deadline);
    if (self->on_end)
        self->on_end(self->owner);
    fd_close(&self->fd);
    buf_free(&self->in);
    buf_free(&self->out);
    free(self);
    open_calls--;
}

static void read_command(call_t *self)
{
    ssize_t count = buf_read(&self->in, self->fd, PROXY_LINE_MAX - buf_len(&self->in));
    if (io_would_block(count))
        return;
    autofree char *line = buf_take_line(&self->in);
    if (line) {
        io_watch(&self->reader, false);
        ev_timer_stop(EV_DEFAULT, &self->deadline);
        self->on_line(self, line);
    } else if (count <= 0 || buf_len(&self->in) == PROXY_LINE_MAX) {
        call_refuse(self, "failed to read command");
    }
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    call_t *self = watcher->data;
    if (!self->on_end) {
        read_command(self);
        return;
    }
    ssize_t count = buf_read(&self->in, self->fd, PROXY_LINE_MAX);
    buf_free(&self->in);
    if (count <= 0 && !io_would_block(count))
        end(self);
}

static void on_writable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    call_t *self = watcher->data;
    ssize_t count = buf_write(&self->out, self->fd);
    bool drained = buf_len(&self->out) == 0;
    if ((count < 0 && !io_would_block(count)) || (drained && self->ending)) {
        end(self);
    } else if (drained) {
        io_watch(&self->writer, false);
        self->on_drained(self->owner);
    }
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    call_t *self = watcher->data;
    if (self->ending)
        end(self);
    else
        call_refuse(self, "failed to read command");
}

void call_open(const settings_t *settings, int fd, call_line_fn *on_line)
{
    if (!relays) {
        relays = relays_new(EV_DEFAULT);
        if (settings->guest && !process_shares_kernel() && cmdline_get()->chunks)
            chunks = chunks_new(EV_DEFAULT, CHUNKS_GUEST);
    }
    call_t *self = xcalloc(1, sizeof *self);
    *self = (call_t){.settings = settings, .fd = fd, .on_line = on_line};
    ev_io_init(&self->reader, on_readable, fd, EV_READ);
    ev_io_init(&self->writer, on_writable, fd, EV_WRITE);
    ev_timer_init(&self->deadline, on_deadline, COMMAND_S, 0);
    // A command that has arrived counts, however long the guest was kept from running.
    ev_set_priority(&self->deadline, EV_MINPRI);
    self->reader.data = self->writer.data = self->deadline.data = self;
    io_watch(&self->reader, true);
    ev_timer_start(EV_DEFAULT, &self->deadline);
    if (++open_calls + relays_count(relays) > CALLS_MAX)
        call_refuse(self, "the limit of %d connections are open", CALLS_MAX);
}

void call_refuse(call_t *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *reason = xvasprintf(format, arguments);
    va_end(arguments);
    buf_printf(&self->out, "ERR %s\n", reason);
    call_finish(self);
}

void call_join(call_t *self, int fd)
{
    io_watch(&self->reader, false);
    err_t err;
    const char *answer = chunks ? "" : "OK\n";
    int host = chunks ? chunks_open(chunks, &self->fd, "OK " PROXY_CHUNKED "\n", &err)
                      : fd_take(&self->fd);
    if (host < 0) {
        fd_close(&fd);
        call_refuse(self, "%s", err.text);
        return;
    }
    relay_start(relays, (relay_side_t){host, answer, strlen(answer)},
                (relay_side_t){fd, buf_data(&self->in), buf_len(&self->in)}, NULL, NULL);
    end(self);
}

void call_hold(call_t *self, void (*on_drained)(void *owner), void (*on_end)(void *owner),
               void *owner)
{
    self->on_drained = on_drained;
    self->on_end = on_end;
    self->owner = owner;
    io_watch(&self->reader, true);
}

void call_send(call_t *self)
{
    io_watch(&self->writer, true);
}

void call_finish(call_t *self)
{
    self->ending = true;
    io_watch(&self->reader, false);
    self->deadline.repeat = LAST_WORDS_S;
    ev_timer_again(EV_DEFAULT, &self->deadline);
    call_send(self);
}
