#include "actors/sshd/pump.h"

#include <libssh/callbacks.h>
#include <sys/socket.h>

#include "base/sock.h"
#include "base/watcher.h"

// A whole number of the packets that libssh sends to OpenSSH, so that no tiny one follows them.
#define READ_SIZE (8 * (32 * KIB - 10))
// libssh's window lets 2 MiB pile up, but it also accepts whatever is sent beyond the window.
#define WAITING_MAX (4 * MIB)

struct pump {
    transport_t *transport;
    ssh_channel channel;
    struct ssh_channel_callbacks_struct callbacks;
    const pump_class_t *class;
    void *owner;

    int fd;
    ev_io readable, writable;
    bool can_read, fd_full, fd_drained, fd_shut;
    buf_t to_fd, to_stdout, to_stderr;
    lead_t lead;

    size_t waiting; // in libssh's buffer
    bool got_eof, got_close;
    bool output_ended, finished; // by the owner
    bool sent_eof, sent_close;
    int exit_status;
};

// `length` counts all that was left unconsumed. Leaving it keeps the window from reopening.
static int on_data(UNUSED ssh_session session, UNUSED ssh_channel channel, UNUSED void *data,
                   uint32_t length, int is_stderr, void *context)
{
    pump_t *self = context;
    if (is_stderr)
        return (int)length;
    if (length > WAITING_MAX)
        transport_end(self->transport, "the client sent more than its window allows");
    self->waiting = length;
    return 0;
}

static void on_eof(UNUSED ssh_session session, UNUSED ssh_channel channel, void *context)
{
    pump_t *self = context;
    self->got_eof = true;
}

static void on_close(UNUSED ssh_session session, UNUSED ssh_channel channel, void *context)
{
    pump_t *self = context;
    self->got_eof = self->got_close = true;
}

static void on_signal(UNUSED ssh_session session, UNUSED ssh_channel channel, const char *name,
                      void *context)
{
    const pump_t *self = context;
    if (self->class->signal)
        self->class->signal(self->owner, name);
}

static void on_auth_agent(UNUSED ssh_session session, UNUSED ssh_channel channel, void *context)
{
    const pump_t *self = context;
    if (self->class->auth_agent)
        self->class->auth_agent(self->owner);
}

static void on_fd(UNUSED struct ev_loop *loop, ev_io *watcher, int events)
{
    pump_t *self = watcher->data;
    if (events & EV_READ)
        self->can_read = true;
    if (events & EV_WRITE)
        self->fd_full = false;
    transport_wake(self->transport);
}

pump_t *pump_new(transport_t *transport, const pump_class_t *class, void *owner)
{
    pump_t *self = xcalloc(1, sizeof *self);
    *self = (pump_t){
        .transport = transport,
        .callbacks = {.userdata = self,
                      .channel_data_function = on_data,
                      .channel_eof_function = on_eof,
                      .channel_close_function = on_close,
                      .channel_signal_function = on_signal,
                      .channel_auth_agent_req_function = on_auth_agent},
        .class = class,
        .owner = owner,
        .fd = -1,
    };
    ssh_callbacks_init(&self->callbacks);
    return self;
}

void pump_bind(pump_t *self, ssh_channel channel)
{
    self->channel = channel;
    ssh_set_channel_callbacks(channel, &self->callbacks);
}

void pump_discard(pump_t *self)
{
    ssh_remove_channel_callbacks(self->channel, &self->callbacks);
    ssh_channel_free(self->channel);
    self->channel = NULL;
    pump_finish(self, PUMP_NO_STATUS);
}

void pump_attach(pump_t *self, int *fd)
{
    self->fd = fd_take(fd);
    fd_set_nonblocking(self->fd, true);
    ev_io_init(&self->readable, on_fd, self->fd, EV_READ);
    ev_io_init(&self->writable, on_fd, self->fd, EV_WRITE);
    self->readable.data = self->writable.data = self;
    transport_wake(self->transport);
}

static void detach(pump_t *self)
{
    ev_io_stop(transport_loop(self->transport), &self->readable);
    ev_io_stop(transport_loop(self->transport), &self->writable);
    fd_close(&self->fd);
    buf_free(&self->to_fd);
}

void pump_destroy(pump_t **pump)
{
    pump_t *self = *pump;
    self->class->destroy(self->owner);
    detach(self);
    if (self->channel)
        ssh_remove_channel_callbacks(self->channel, &self->callbacks);
    // Freeing an open channel would close it as if all were well; the transport frees those.
    if (self->sent_close)
        ssh_channel_free(self->channel);
    buf_free(&self->to_stdout);
    buf_free(&self->to_stderr);
    free_at(pump);
}

ssh_channel pump_channel(const pump_t *self)
{
    return self->channel;
}

void pump_request(pump_t *self, ssh_message request)
{
    if (self->sent_close)
        return;
    if (!self->finished && self->class->request && self->class->request(self->owner, request))
        ssh_message_channel_request_reply_success(request);
    else
        ssh_message_reply_default(request);
}

buf_t *pump_to_fd(pump_t *self)
{
    return self->fd >= 0 && buf_len(&self->to_fd) == 0 ? &self->to_fd : NULL;
}

size_t pump_waiting(const pump_t *self)
{
    return self->waiting;
}

// Any read reopens the whole window, so it takes all there is.
void pump_pull(pump_t *self, buf_t *into)
{
    uint32_t length = (uint32_t)self->waiting;
    self->waiting = 0;
    if (ssh_channel_read_nonblocking(self->channel, buf_reserve(into, length), length, 0) ==
        (int)length)
        buf_commit(into, length);
    else
        transport_end(self->transport, "cannot read from a channel");
}

bool pump_got_eof(const pump_t *self)
{
    return self->got_eof;
}

bool pump_input_ended(const pump_t *self)
{
    return self->got_eof && self->waiting == 0;
}

void pump_end_input(pump_t *self)
{
    if (!self->fd_shut)
        shutdown(self->fd, SHUT_WR);
    self->fd_shut = true;
}

bool pump_fd_shut(const pump_t *self)
{
    return self->fd_shut;
}

bool pump_abandoned(const pump_t *self)
{
    return self->got_close && !self->sent_eof;
}

buf_t *pump_to_client(pump_t *self, bool to_stderr)
{
    return to_stderr ? &self->to_stderr : &self->to_stdout;
}

bool pump_output_sent(const pump_t *self)
{
    return buf_len(&self->to_stdout) == 0 && buf_len(&self->to_stderr) == 0;
}

bool pump_read(pump_t *self, buf_t *into)
{
    if (!self->can_read || !pump_output_sent(self))
        return true;
    self->can_read = false;
    ssize_t count = buf_read(into, self->fd, READ_SIZE);
    self->fd_drained = count <= 0 && !io_would_block(count);
    return !self->fd_drained;
}

void pump_end_output(pump_t *self)
{
    self->output_ended = true;
}

void pump_finish(pump_t *self, int exit_status)
{
    detach(self);
    self->finished = true;
    self->can_read = false;
    self->exit_status = exit_status;
    transport_wake(self->transport);
}

static void write_to_fd(pump_t *self)
{
    if (buf_len(&self->to_fd) == 0 || self->fd_full)
        return;
    ssize_t count = buf_write(&self->to_fd, self->fd);
    if (count < 0 && !io_would_block(count)) {
        buf_free(&self->to_fd);
        self->fd_shut = true;
    }
    self->fd_full = buf_len(&self->to_fd) > 0;
}

static void write_to_client(pump_t *self, bool to_stderr)
{
    buf_t *out = pump_to_client(self, to_stderr);
    if (self->got_close || self->sent_eof)
        buf_free(out);
    else if (buf_len(out) > 0)
        buf_consume(out, transport_write(self->transport, self->channel, &self->lead, to_stderr,
                                         buf_data(out), buf_len(out)));
}

static void send_endings(pump_t *self)
{
    if (self->sent_close || !pump_output_sent(self))
        return;
    if (self->finished && self->exit_status != PUMP_NO_STATUS)
        ssh_channel_request_send_exit_status(self->channel, self->exit_status);
    // ssh_channel_close() gives up if it has to send EOF itself and the socket is full.
    if ((self->finished || (self->output_ended && !self->got_close)) && !self->sent_eof) {
        ssh_channel_send_eof(self->channel);
        self->sent_eof = true;
    }
    if (self->finished) {
        ssh_channel_close(self->channel);
        self->sent_close = true;
    }
}

bool pump_step(pump_t *self)
{
    write_to_fd(self);
    if (!self->finished)
        self->class->step(self->owner);
    if (!self->channel)
        return !self->finished;
    // The owner may have more for a buffer that empties now, and no event would tell it.
    if (buf_len(&self->to_fd) && !self->fd_full)
        transport_wake(self->transport);
    write_to_fd(self);
    write_to_client(self, false);
    write_to_client(self, true);
    send_endings(self);
    if (self->fd >= 0) {
        struct ev_loop *loop = transport_loop(self->transport);
        watcher_want(loop, &self->readable, pump_output_sent(self) && !self->fd_drained);
        watcher_want(loop, &self->writable, self->fd_full);
    }
    return !self->sent_close || !self->got_close;
}
