#include "actors/edge/errand.h"

#include "actors/edge/pace.h"
#include "base/seats.h"
#include "base/text.h"
#include "proto/agentproto.h"
#include "proto/proxy.h"

enum {
    ERRANDS_MAX = 2048, // so that a guest which stalls leaves requests and descriptors for others
    FILES_PER_ERRAND = 8,
    RUNNING_MAX = 16, // commands, whose output takes memory; more wait for their turn

    READ_BYTES = 16 * 1024,
    PIECE_COST_BYTES = 64, // what each frame and each line counts for beside its length
    INPUT_FRAME_BYTES = 64 * 1024,
    KEPT_BYTES = 1024 * 1024, // of each output stream
    LINE_BYTES = 2000,        // a longer line is passed on in pieces
    LINES_PER_SECOND = 500,
    HELD_LINES = 200, // of those beyond that rate
};

struct errands {
    struct ev_loop *loop;
    const char *shed;
    const endpoint_t *endpoint;
    const strv_t *env; // for every command, before its own variables
    chunks_t *chunks;
    zlistx_t *list; // oldest first
    size_t limit, running;
    pace_t pace;
};

typedef struct {
    buf_t kept, line;
    char last;
} output_t;

typedef struct {
    errands_t *errands;
    void *place; // in the list
    request_t *request;
    int port;
    bool begun;
    dial_t *dial;

    const msg_guest_run_t *run; // NULL if the connection is handed over
    int fd;
    ev_io io;
    ev_timer rest;
    buf_t in, out;
    frame_stream_t stream;
    output_t output, errors;
    int64_t second, lines, skipped, held_count;
    buf_t held;
    ev_timer pause;
} errand_t;

static void begin(errand_t *self);

static void pass_turn(errands_t *errands)
{
    errands->running--;
    errand_t *next = zlistx_first(errands->list);
    while (next && next->begun)
        next = zlistx_next(errands->list);
    if (next)
        begin(next);
}

static void end(errand_t *self)
{
    dial_cancel(&self->dial);
    ev_io_stop(self->errands->loop, &self->io);
    ev_timer_stop(self->errands->loop, &self->pause);
    ev_timer_stop(self->errands->loop, &self->rest);
    fd_close(&self->fd);
    buf_free(&self->held);
    buf_t *const buffers[] = {&self->in,          &self->out,         &self->output.kept,
                              &self->output.line, &self->errors.kept, &self->errors.line};
    for (size_t i = 0; i < ARRAY_LEN(buffers); i++)
        buf_free(buffers[i]);
    zlistx_delete(self->errands->list, self->place);
    if (self->run && self->begun)
        pass_turn(self->errands);
    free(self);
}

static void fail(errand_t *self, int code, const char *why)
{
    request_fail(self->request, code, "shed '%s': %s", self->errands->shed, why);
    end(self);
}

// The end of a flood is what tells how it went, so its last lines are only delayed.
static void report_held(errand_t *self)
{
    ev_timer_stop(self->errands->loop, &self->pause);
    autofree char *note = xasprintf("(%" PRId64 " lines not shown)", self->skipped);
    if (self->skipped)
        request_progress(self->request, MSG(guest_line, .text = note));
    for (char *text; (text = buf_take_line(&self->held)); free(text))
        request_progress(self->request, MSG(guest_line, .text = text));
    self->skipped = self->held_count = 0;
}

static void on_pause_over(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    report_held(timer->data);
}

static void hold(errand_t *self, const char *text)
{
    if (self->held_count == 0)
        ev_timer_again(self->errands->loop, &self->pause);
    buf_printf(&self->held, "%s\n", text);
    if (self->held_count < HELD_LINES) {
        self->held_count++;
    } else {
        free(buf_take_line(&self->held));
        self->skipped++;
    }
}

static void report_line(errand_t *self, buf_t *line)
{
    int64_t second = clock_steady_ms() / SECOND_MS;
    self->lines = second == self->second ? self->lines + 1 : 1;
    self->second = second;
    pace_charge(&self->errands->pace, PIECE_COST_BYTES);
    autofree char *text = text_clean(buf_data(line), buf_len(line), TEXT_ONE_LINE);
    if (self->lines > LINES_PER_SECOND || self->held_count)
        hold(self, text);
    else
        request_progress(self->request, MSG(guest_line, .text = text));
    buf_consume(line, buf_len(line));
}

// Progress meters end their lines with a carriage return.
static void take_byte(errand_t *self, output_t *output, char byte)
{
    bool line_end = byte == '\n' || byte == '\r';
    bool blank = byte == '\n' && output->last == '\n';
    bool full = buf_len(&output->line) >= LINE_BYTES + ((byte & 0xC0) == 0x80 ? 3U : 0U);
    if (blank || full || (line_end && buf_len(&output->line)))
        report_line(self, &output->line);
    if (!line_end)
        buf_append(&output->line, &byte, 1);
    output->last = byte;
}

static void take_output(errand_t *self, output_t *output, const frame_t *frame)
{
    buf_append(&output->kept, frame->payload, frame->length);
    if (buf_len(&output->kept) > KEPT_BYTES)
        buf_consume(&output->kept, buf_len(&output->kept) - KEPT_BYTES);
    for (size_t i = 0; self->run->follow && i < frame->length; i++)
        take_byte(self, output, frame->payload[i]);
}

static void finish(errand_t *self, int status)
{
    if (buf_len(&self->output.line))
        report_line(self, &self->output.line);
    if (buf_len(&self->errors.line))
        report_line(self, &self->errors.line);
    report_held(self);
    const buf_t *output = &self->output.kept, *errors = &self->errors.kept;
    request_reply(self->request,
                  MSG(guest_result, .status = status, .output = {buf_data(output), buf_len(output)},
                      .errors = {buf_data(errors), buf_len(errors)}));
    end(self);
}

static void on_rested(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    errand_t *self = timer->data;
    ev_io_start(loop, &self->io);
}

static void keep_pace(errand_t *self, size_t bytes)
{
    pace_charge(&self->errands->pace, bytes);
    double delay = pace_delay(&self->errands->pace);
    if (delay > 0) {
        ev_io_stop(self->errands->loop, &self->io);
        ev_timer_set(&self->rest, delay, 0);
        ev_timer_start(self->errands->loop, &self->rest);
    }
}

static void read_frames(errand_t *self)
{
    ssize_t count = buf_read(&self->in, self->fd, READ_BYTES);
    size_t cost = count > 0 ? (size_t)count : 0;
    frame_t frame;
    frame_status_t status;
    while ((status = frame_next(&self->stream, &self->in, &frame)) == FRAME_READY) {
        cost += PIECE_COST_BYTES;
        int code;
        if (frame.type == FRAME_DATA || frame.type == FRAME_STDERR) {
            take_output(self, frame.type == FRAME_DATA ? &self->output : &self->errors, &frame);
        } else if (frame.type == FRAME_EXIT_CODE && exit_code_decode(&frame, &code)) {
            finish(self, code);
            return;
        }
    }
    if (status == FRAME_TOO_LARGE || buf_len(&self->in) > CONTROL_FRAME_MAX)
        fail(self, ERR_BACKEND_ERROR, "its agent sent a malformed frame; restart the shed");
    else if (count <= 0 && !io_would_block(count))
        fail(self, ERR_BACKEND_ERROR, "the connection broke before the command had ended");
    else
        keep_pace(self, cost);
}

static void on_io(struct ev_loop *loop, ev_io *watcher, int events)
{
    errand_t *self = watcher->data;
    ssize_t count = events & EV_WRITE ? buf_write(&self->out, self->fd) : 0;
    if ((events & EV_WRITE) && (!buf_len(&self->out) || (count < 0 && !io_would_block(count)))) {
        ev_io_stop(loop, watcher);
        ev_io_set(watcher, self->fd, EV_READ);
        ev_io_start(loop, watcher);
    }
    if (events & EV_READ)
        read_frames(self);
}

// The input is sent while output is read, as the command may need both at once.
static void follow(errand_t *self, int fd)
{
    const bytes_t *input = &self->run->input;
    for (size_t at = 0; at < input->length; at += INPUT_FRAME_BYTES)
        frame_append(&self->out, FRAME_DATA, input->data + at,
                     input->length - at < INPUT_FRAME_BYTES ? input->length - at
                                                            : INPUT_FRAME_BYTES);
    frame_append(&self->out, FRAME_STDIN_EOF, "", 0);
    self->fd = fd;
    ev_io_set(&self->io, fd, EV_READ | EV_WRITE);
    ev_io_start(self->errands->loop, &self->io);
}

// Whoever asked gets the bare stream, whatever the connection carries.
static void hand_over(errand_t *self, int fd, const char *answer)
{
    err_t err;
    bool chunked = str_equal(answer, PROXY_CHUNKED);
    autoclose int wire = fd;
    int stream = chunked ? chunks_open(self->errands->chunks, &wire, "", &err) : fd_take(&wire);
    if (stream < 0) {
        fail(self, ERR_CONNECT_FAILED, err.text);
        return;
    }
    request_reply(self->request, MSG(guest_stream, .fd = stream, .answer = chunked ? "" : answer));
    end(self);
}

static void on_dialled(void *context, int fd, const char *answer, const err_t *err)
{
    errand_t *self = context;
    self->dial = NULL;
    if (fd < 0) {
        fail(self, ERR_CONNECT_FAILED, err->text);
    } else if (self->run) {
        follow(self, fd);
    } else {
        hand_over(self, fd, answer);
    }
}

static void on_cancelled(void *self)
{
    fail(self, ERR_CANCELLED, "cancelled");
}

// NULL if the request has been refused.
static errand_t *add(errands_t *errands, request_t *request, int port)
{
    if (zlistx_size(errands->list) >= errands->limit) {
        request_fail(request, ERR_SERVER_BUSY,
                     "shed '%s' has left %zu calls unanswered; try again, or restart it",
                     errands->shed, errands->limit);
        return NULL;
    }
    errand_t *self = xcalloc(1, sizeof *self);
    *self = (errand_t){.errands = errands, .request = request, .port = port, .fd = -1};
    self->place = zlistx_add_end(errands->list, self);
    ev_init(&self->io, on_io);
    ev_init(&self->rest, on_rested);
    ev_timer_init(&self->pause, on_pause_over, 0, 1);
    self->io.data = self->rest.data = self->pause.data = self;
    request_on_cancel(request, on_cancelled, self);
    return self;
}

static void begin(errand_t *self)
{
    errands_t *errands = self->errands;
    self->begun = true;
    errands->running += self->run != NULL;
    self->dial =
        dial_start(errands->loop, errands->endpoint, self->port, &self->out, on_dialled, self);
}

static void add_command(errands_t *errands, request_t *request, const msg_guest_exec_t *exec,
                        const msg_guest_run_t *run)
{
    errand_t *self = add(errands, request, AGENT_PORT_EXEC);
    if (!self)
        return;
    self->run = run;
    autoexec exec_request_t command = {.working_dir = xstrdup(exec->working_dir),
                                       .tty = exec->tty,
                                       .rows = (uint16_t)exec->rows,
                                       .cols = (uint16_t)exec->cols,
                                       .split_stderr = true,
                                       .root = run && run->root};
    strv_extend(&command.cmd, exec->argv);
    strv_extend(&command.env, strv_view(errands->env));
    strv_extend(&command.env, exec->env);
    err_t err;
    if (!exec_request_append(&self->out, &command, &err))
        fail(self, err.code, err.text);
    else if (!run || errands->running < RUNNING_MAX)
        begin(self);
}

void errand_exec(errands_t *errands, request_t *request, const msg_guest_exec_t *exec)
{
    add_command(errands, request, exec, NULL);
}

void errand_run(errands_t *errands, request_t *request, const msg_guest_run_t *run)
{
    const msg_guest_exec_t exec = {
        .argv = run->argv, .env = run->env, .working_dir = run->working_dir};
    add_command(errands, request, &exec, run);
}

void errand_proxy(errands_t *errands, request_t *request, const msg_guest_proxy_t *proxy)
{
    if (strchr(proxy->command, '\n')) {
        request_fail(request, ERR_INVALID_REQUEST, "a proxy command must be one line");
        return;
    }
    errand_t *self = add(errands, request, AGENT_PORT_PROXY);
    if (!self)
        return;
    buf_printf(&self->out, "%s\n", proxy->command);
    begin(self);
}

errands_t *errands_new(actor_t *actor, chunks_t *chunks, const char *shed,
                       const endpoint_t *endpoint)
{
    errands_t *self = xcalloc(1, sizeof *self);
    *self = (errands_t){.loop = actor_loop(actor),
                        .shed = shed,
                        .endpoint = endpoint,
                        .env = &actor_config(actor)->env,
                        .chunks = chunks,
                        .list = zlistx_new(),
                        .limit = seats_limit(ERRANDS_MAX, FILES_PER_ERRAND)};
    return self;
}

// The newest go first, so that no command gets its turn.
void errands_fail(errands_t *errands, int code, const char *why)
{
    for (errand_t *errand; (errand = zlistx_last(errands->list));)
        fail(errand, code, why);
}

void errands_destroy(errands_t **errands)
{
    errands_fail(*errands, ERR_SHED_NOT_RUNNING, "it has stopped");
    zlistx_destroy(&(*errands)->list);
    free_at(errands);
}
