// Every event ends in advance(), which moves whatever can move and then computes what to watch
// from the state. A side is read only while the queue towards the other has room, and the two
// directions never wait for each other.
#include "agent/session.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <unistd.h>

#include "agent/command.h"
#include "agent/link.h"
#include "agent/process.h"

// More than a terminal can hold, so what comes later is from a job left in the background.
#define TERMINAL_DRAIN_MAX (256 * KIB)
// Output usually ends a moment before the process does, and then the exit code says it all.
#define OUTPUT_EOF_S 0.05
// A paced host has this much under way, and may overdraw it by one lot from its own client.
#define INPUT_WINDOW (4 * (size_t)INPUT_ROOM_BYTES)
#define PACED_INPUT_MAX (INPUT_WINDOW + 4 * MIB)
#define USUAL_PIPE_SIZE (64 * KIB)

typedef enum {
    SESSION_WAITING, // for the ExecRequest
    SESSION_RUNNING,
    SESSION_EXITED, // the process has, but its output may go on
    SESSION_DONE,
} session_state_t;

typedef struct session {
    const settings_t *settings;
    session_state_t state;
    link_t *link;
    command_t command;
    bool tty, split_stderr;
    int exit_code;
    buf_t input; // not yet written to the command
    bool input_ended;
    bool paced;
    size_t ungranted; // bytes that the host has sent, or could send, without a grant so far
    bool widened_input, widened_output, bulky_output;
    ev_io input_room, output_ready, errors_ready;
    ev_child exited;
    ev_timer keep_alive, outlived;
    bool output_ended;
    LIST_ENTRY(session) others;
} session_t;

static LIST_HEAD(, session) sessions;

static void advance(void *owner);

static void close_stream(ev_io *watcher, int *fd)
{
    io_watch(watcher, false);
    fd_close(fd);
}

static void close_input(session_t *self)
{
    close_stream(&self->input_room, &self->command.input);
    buf_free(&self->input);
}

static void release_command(session_t *self)
{
    close_input(self);
    close_stream(&self->output_ready, &self->command.output);
    close_stream(&self->errors_ready, &self->command.errors);
    fd_close(&self->command.terminal);
    ev_child_stop(EV_DEFAULT, &self->exited);
    ev_timer_stop(EV_DEFAULT, &self->keep_alive);
    ev_timer_stop(EV_DEFAULT, &self->outlived);
}

static void finish(session_t *self, int exit_code)
{
    release_command(self);
    exit_code_append(&self->link->out, exit_code);
    link_finish(self->link);
    self->state = SESSION_DONE;
}

static void destroy(session_t *self)
{
    if (self->state == SESSION_RUNNING || self->state == SESSION_EXITED)
        command_hang_up(&self->command, self->state == SESSION_EXITED);
    release_command(self);
    link_destroy(&self->link);
    LIST_REMOVE(self, others);
    free(self);
}

// Only for a pipe that has been full, as the kernel limits each user's total.
static void widen(int pipe, bool *done)
{
    if (!*done)
        fcntl(pipe, F_SETPIPE_SZ, LINK_CHUNK);
    *done = true;
}

static void widen_output(session_t *self)
{
    widen(self->command.output, &self->widened_output);
    setsockopt(self->link->fd, SOL_SOCKET, SO_SNDBUF, &(int){2 * LINK_CHUNK}, sizeof(int));
}

// Reads from the command straight into a frame, and returns what read(2) did.
static ssize_t relay(session_t *self, int fd, frame_type_t type)
{
    const size_t chunk = link_chunk(self->bulky_output);
    char *frame = buf_reserve(&self->link->out, FRAME_HEADER_SIZE + chunk);
    ssize_t count = read(fd, frame + FRAME_HEADER_SIZE, chunk);
    self->bulky_output |= count == LINK_FIRST_CHUNK;
    if (count > 0) {
        frame_write_header(frame, type, (size_t)count);
        buf_commit(&self->link->out, FRAME_HEADER_SIZE + (size_t)count);
    }
    return count;
}

static void take_output(session_t *self, ev_io *watcher)
{
    bool errors = watcher == &self->errors_ready;
    int *fd = errors ? &self->command.errors : &self->command.output;
    ssize_t count = relay(self, *fd, errors ? FRAME_STDERR : FRAME_DATA);
    if (count <= 0 && !io_would_block(count))
        close_stream(watcher, fd);
    else if (count >= (ssize_t)USUAL_PIPE_SIZE && !errors && !self->widened_output)
        widen_output(self);
}

// Both streams get their turn before the link counts as full, or a flood on one would starve the
// other.
static void on_output(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    session_t *self = watcher->data;
    ev_io *other = watcher == &self->errors_ready ? &self->output_ready : &self->errors_ready;
    take_output(self, watcher);
    if (ev_clear_pending(loop, other))
        take_output(self, other);
    advance(self);
}

// A terminal's output ends with the process: take what it left there, without waiting for more.
static void drain_terminal(session_t *self)
{
    for (size_t drained = 0; self->command.output >= 0 && drained < TERMINAL_DRAIN_MAX;) {
        ssize_t count = relay(self, self->command.output, FRAME_DATA);
        if (count > 0)
            drained += (size_t)count;
        else if (count == 0 || errno != EINTR)
            break;
    }
    close_stream(&self->output_ready, &self->command.output);
}

static void on_exited(struct ev_loop *loop, ev_child *watcher, UNUSED int events)
{
    session_t *self = watcher->data;
    ev_child_stop(loop, watcher);
    self->exit_code = process_exit_code(watcher->rstatus);
    self->state = SESSION_EXITED;
    close_input(self);
    if (self->tty)
        drain_terminal(self);
    advance(self);
}

static void on_input_room(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    advance(watcher->data);
}

static void on_keep_alive(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    session_t *self = watcher->data;
    if (buf_len(&self->link->out) == 0)
        frame_append(&self->link->out, FRAME_DATA, NULL, 0);
    advance(self);
}

static void on_outlived(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    session_t *self = watcher->data;
    frame_append(&self->link->out, FRAME_OUTPUT_EOF, NULL, 0);
    advance(self);
}

static void watch_command(session_t *self)
{
    ev_io_init(&self->input_room, on_input_room, self->command.input, EV_WRITE);
    ev_io_init(&self->output_ready, on_output, self->command.output, EV_READ);
    ev_io_init(&self->errors_ready, on_output, self->command.errors, EV_READ);
    ev_child_init(&self->exited, on_exited, self->command.pid, 0);
    ev_timer_init(&self->keep_alive, on_keep_alive, 0, AGENT_BEAT_MS / 1000.0);
    ev_timer_init(&self->outlived, on_outlived, OUTPUT_EOF_S, 0);
    self->input_room.data = self->output_ready.data = self->errors_ready.data = self;
    self->exited.data = self->keep_alive.data = self->outlived.data = self;
    ev_child_start(EV_DEFAULT, &self->exited);
    ev_timer_again(EV_DEFAULT, &self->keep_alive);
}

static void start(session_t *self, const frame_t *frame)
{
    autoexec exec_request_t request = {0};
    err_t err;
    if (frame->type != FRAME_EXEC_REQUEST) {
        self->link->lost = true;
    } else if (exec_request_decode(frame, &request, &err) &&
               command_start(self->settings, &request, &self->command, &err)) {
        self->state = SESSION_RUNNING;
        self->tty = request.tty;
        self->split_stderr = request.split_stderr;
        watch_command(self);
    } else {
        if (request.split_stderr) {
            autofree char *line = command_complaint(&request, &err);
            frame_append(&self->link->out, FRAME_STDERR, line, strlen(line));
        }
        finish(self, COMMAND_NOT_STARTED);
    }
}

static void obey(session_t *self, const frame_t *frame)
{
    struct winsize size = {0};
    int number;
    switch (frame->type) {
    case FRAME_DATA:
        if (self->command.input >= 0 && !self->input_ended)
            buf_append(&self->input, frame->payload, frame->length);
        self->ungranted += frame->length;
        break;
    case FRAME_INPUT_ROOM:
        self->paced = true;
        self->ungranted = INPUT_WINDOW;
        break;
    case FRAME_STDIN_EOF:
        self->input_ended = !self->tty;
        break;
    case FRAME_STDOUT_CLOSED:
        if (!self->tty)
            close_stream(&self->output_ready, &self->command.output);
        break;
    case FRAME_RESIZE:
        if (self->tty && resize_decode(frame, &size.ws_row, &size.ws_col))
            ioctl(self->command.output, TIOCSWINSZ, &size);
        break;
    case FRAME_SIGNAL:
        if (self->state == SESSION_RUNNING && signal_decode(frame, &number))
            kill(self->command.pid, number);
        break;
    default:
        break;
    }
}

// Once the command has closed its stdin, the rest of the input is dropped.
static void feed(session_t *self)
{
    ssize_t count = buf_len(&self->input) ? buf_write(&self->input, self->command.input) : 0;
    if ((count < 0 && !io_would_block(count)) || (self->input_ended && !buf_len(&self->input)))
        close_input(self);
    else if (buf_len(&self->input))
        widen(self->command.input, &self->widened_input);
}

static void grant_room(session_t *self)
{
    while (self->paced && self->state != SESSION_DONE &&
           self->ungranted >= buf_len(&self->input) + INPUT_ROOM_BYTES) {
        frame_append(&self->link->out, FRAME_INPUT_ROOM, NULL, 0);
        self->ungranted -= INPUT_ROOM_BYTES;
    }
}

static void end_output(session_t *self)
{
    if (self->state == SESSION_EXITED) {
        finish(self, self->exit_code);
    } else if (self->state == SESSION_RUNNING && self->split_stderr && !self->output_ended) {
        self->output_ended = true;
        ev_timer_start(EV_DEFAULT, &self->outlived);
    }
}

static void advance(void *owner)
{
    session_t *self = owner;
    for (frame_t frame; link_next(self->link, &frame);) {
        if (self->state == SESSION_WAITING)
            start(self, &frame);
        else
            obey(self, &frame);
    }
    feed(self);
    grant_room(self);
    if (self->command.output < 0 && self->command.errors < 0)
        end_output(self);
    link_flush(self->link);
    if (self->link->lost) {
        destroy(self);
        return;
    }
    bool room = buf_len(&self->link->out) == 0;
    io_watch(&self->output_ready, room && self->command.output >= 0);
    io_watch(&self->errors_ready, room && self->command.errors >= 0);
    io_watch(&self->input_room, buf_len(&self->input) > 0);
    link_listen(self->link,
                buf_len(&self->input) < (self->paced ? PACED_INPUT_MAX : LINK_BACKLOG_MAX));
}

void session_open(const settings_t *settings, int fd)
{
    session_t *self = xcalloc(1, sizeof *self);
    self->settings = settings;
    self->command = COMMAND_NONE;
    self->link = link_new(fd, advance, self);
    LIST_INSERT_HEAD(&sessions, self, others);
}

void session_hang_up_all(void)
{
    while (!LIST_EMPTY(&sessions))
        destroy(LIST_FIRST(&sessions));
}
