// The runtime's promises, as seen by a client of a small "desk" actor.
#include "tests/unit/unit.h"

#include <poll.h>

#include "actors/runtime/internal.h"
#include "actors/runtime/worker.h"
#include "base/file.h"

#define PATIENCE_MS (30 * SECOND_MS)

// The desk acts on the name in a shed_get.
typedef struct {
    actor_t *actor;
    request_t *held;
    int cancels;
} desk_t;

static void count_cancel(void *context)
{
    ((desk_t *)context)->cancels++;
}

static void run_errand(actor_t *worker, void *job)
{
    worker_say(worker, "step %d", 1);
    worker_do(worker, "desk", MSG(shed_get, .name = "hold"), PATIENCE_MS, job);
}

static void on_errand_progress(void *request, msg_t *progress)
{
    request_progress(request, progress);
}

static void on_errand_done(void *request, void *job)
{
    request_error(request, job);
    free(job);
}

static void on_get(desk_t *self, request_t *request, const msg_shed_get_t *get)
{
    static const worker_class_t errand = {run_errand, on_errand_done, on_errand_progress};
    if (str_equal(get->name, "hold")) {
        self->held = request;
        request_on_cancel(request, count_cancel, self);
    } else if (str_equal(get->name, "cancels")) {
        request_reply(request, MSG(guest_heartbeat, .started_at = self->cancels));
    } else if (str_starts(get->name, "errand")) {
        worker_t *worker =
            worker_start(self->actor, &errand, xcalloc(1, sizeof(err_t)), request, &(err_t){0});
        if (str_ends(get->name, "cancelled"))
            worker_cancel(worker);
    } else {
        request_progress(request, MSG(progress, .message = "looking"));
        request_fail(request, ERR_SHED_NOT_FOUND, "no %s", get->name);
    }
}

// Answers the held request with the descriptor.
static void on_stream(desk_t *self, request_t *request, msg_guest_stream_t *stream)
{
    request_reply(self->held, MSG(guest_stream, .fd = fd_take(&stream->fd)));
    request_reply(request, MSG(ok));
}

// Blocks, as no actor should, until the descriptor is closed at its other end.
static void on_stall(UNUSED desk_t *self, request_t *request, const msg_shed_stop_t *stop)
{
    poll(&(struct pollfd){(int)strtol(stop->name, NULL, 10), POLLIN, 0}, 1, PATIENCE_MS);
    request_reply(request, MSG(ok));
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(shed_get, on_get);
        ON(guest_stream, on_stream);
        ON(shed_stop, on_stall);
    default:
        return false;
    }
}

static void *create(actor_t *actor, const void *refusal, err_t *err)
{
    if (refusal) {
        err_set(err, "%s", (const char *)refusal);
        return NULL;
    }
    desk_t *self = xcalloc(1, sizeof *self);
    self->actor = actor;
    return self;
}

static const actor_class_t desk_actor = {.create = create, .handle = handle, .destroy = free};

static server_config_t config;
static runtime_t *runtime;
static actor_t *client;

typedef struct {
    ask_t *ask;
    int answers;
    msg_t *reply;
    err_t err;
    char progress[64];
} call_t;

static void on_answer(void *context, msg_t *reply, const err_t *err)
{
    call_t *call = context;
    call->answers++;
    if (reply)
        call->reply = msg_move(reply);
    else
        call->err = *err;
    ev_break(actor_loop(client), EVBREAK_ONE);
}

static void on_progress(void *context, msg_t *msg)
{
    call_t *call = context;
    snprintf(call->progress, sizeof call->progress, "%s", MSG_AS(progress, msg)->message);
    ev_break(actor_loop(client), EVBREAK_ONE);
}

static void begin(call_t *call, const char *to, const msg_t *msg, int64_t timeout_ms)
{
    *call = (call_t){.ask = actor_ask(client, to, msg, timeout_ms, on_answer, call)};
    ask_on_progress(call->ask, on_progress);
    assert_int_equal(call->answers, 0);
}

static void finish(call_t *call)
{
    while (!call->answers)
        ev_run(actor_loop(client), 0);
}

static void ask_desk(call_t *call, const msg_t *msg)
{
    begin(call, "desk", msg, PATIENCE_MS);
    finish(call);
}

static int set_up(UNUSED void **state)
{
    err_t err;
    config.state_dir = unit_path("");
    runtime = runtime_new(&config, &(actor_spec_t){"desk", &desk_actor, NULL}, 1, &err);
    client = actor_new("client", &config, true, &err);
    actor_connect(client, "desk");
    return runtime ? 0 : -1;
}

static int tear_down(UNUSED void **state)
{
    runtime_destroy(&runtime);
    ask_fail_all(client);
    actor_destroy(&client);
    free_at(&config.state_dir);
    return 0;
}

TEST(progress_comes_before_a_failure_with_its_code)
{
    call_t call;
    ask_desk(&call, MSG(shed_get, .name = "such"));
    assert_string_equal(call.progress, "looking");
    assert_int_equal(call.err.code, ERR_SHED_NOT_FOUND);
    assert_string_equal(call.err.text, "no such");
}

TEST(an_unexpected_message_or_receiver_is_answered)
{
    call_t call;
    ask_desk(&call, MSG(shed_list));
    assert_string_equal(call.err.text, "desk does not take shed_list");
    begin(&call, "nobody", MSG(shed_list), PATIENCE_MS);
    finish(&call);
    assert_int_equal(call.err.code, ERR_SHUTTING_DOWN);
}

TEST(a_deadline_answers_once_and_a_late_descriptor_is_closed)
{
    call_t late, other;
    begin(&late, "desk", MSG(shed_get, .name = "hold"), 1);
    finish(&late);
    assert_int_equal(late.err.code, ERR_TIMEOUT);
    ask_desk(&other, MSG(shed_get, .name = "cancels"));
    assert_int_equal(MSG_AS(guest_heartbeat, other.reply)->started_at, 1);
    msg_destroy(&other.reply);

    int ends[2];
    assert_int_equal(pipe2(ends, O_NONBLOCK), 0);
    ask_desk(&other, MSG(guest_stream, .fd = ends[1]));
    msg_destroy(&other.reply);
    assert_int_equal(read(ends[0], &(char){0}, 1), 0);
    assert_int_equal(late.answers, 1);
    assert_int_equal(client->answers_due, 0);
    close(ends[0]);
}

TEST(a_worker_can_be_cancelled_at_once)
{
    for (int round = 0; round < 200; round++) {
        call_t call;
        ask_desk(&call, MSG(shed_get, .name = "errand, cancelled"));
        assert_string_equal(call.progress, "step 1");
        assert_int_equal(call.err.code, ERR_CANCELLED);
    }
}

TEST(shutdown_ends_workers_and_answers_every_request)
{
    call_t held, errand;
    begin(&held, "desk", MSG(shed_get, .name = "hold"), PATIENCE_MS);
    begin(&errand, "desk", MSG(shed_get, .name = "errand"), PATIENCE_MS);
    while (!*errand.progress)
        ev_run(actor_loop(client), 0);
    runtime_destroy(&runtime);
    finish(&held);
    finish(&errand);
    assert_int_equal(held.err.code, ERR_SHUTTING_DOWN);
    assert_true(errand.err.code == ERR_CANCELLED || errand.err.code == ERR_SHUTTING_DOWN);
}

static bool log_says(const char *path, const char *words)
{
    for (int64_t end = clock_steady_ms() + PATIENCE_MS; clock_ms_until(end); poll(NULL, 0, 20)) {
        autofree char *text = file_tail(path, 4 * KIB);
        if (strstr(text, words))
            return true;
    }
    return false;
}

TEST(a_stuck_actor_is_named_and_its_queue_is_bounded)
{
    autofree char *path = unit_path("log");
    autoclose int real = dup(STDERR_FILENO), log = open(path, O_WRONLY | O_CREAT, 0600);
    int gate[2];
    assert_int_equal(pipe(gate), 0);
    autofree char *number = xasprintf("%d", gate[0]);
    // From here on, since filling the queue may take longer than the watchdog does.
    dup2(log, STDERR_FILENO);
    actor_tell(client, "desk", MSG(shed_stop, .name = number));
    for (int i = 0; i < 2 * QUEUE_MAX; i++)
        actor_ask(client, "desk", MSG(ping), PATIENCE_MS, NULL, NULL);
    call_t call;
    ask_desk(&call, MSG(ping));

    bool named = log_says(path, "actor desk has stopped answering");
    close(gate[1]);
    bool cleared = log_says(path, "actor desk answers again");
    dup2(real, STDERR_FILENO);
    close(gate[0]);
    assert_int_equal(call.err.code, ERR_SERVER_BUSY);
    assert_true(named && cleared);
}

TEST(the_inproc_monitor_publishes_two_frames)
{
    zsock_t *tap = zsock_new_sub("inproc://monitor", "shed_get");
    zsock_set_rcvtimeo(tap, 20);
    zmsg_t *copy = NULL;
    for (int tries = 0; tries < 1000 && !copy; tries++) {
        call_t call;
        ask_desk(&call, MSG(shed_get, .name = "such"));
        copy = zmsg_recv(tap);
    }
    assert_int_equal(zmsg_size(copy), 2);
    assert_true(zframe_streq(zmsg_first(copy), "shed_get"));
    zmsg_destroy(&copy);
    zsock_destroy(&tap);
}

TEST(an_actor_that_cannot_start_stops_the_rest)
{
    err_t err;
    config.state_dir = unit_path("");
    const actor_spec_t actors[] = {{"first", &desk_actor, NULL},
                                   {"second", &desk_actor, "no room"},
                                   {"third", &desk_actor, NULL}};
    assert_null(runtime_new(&config, actors, ARRAY_LEN(actors), &err));
    assert_string_equal(err.text, "no room");
    free_at(&config.state_dir);
}

TEST(a_runtime_can_follow_another_at_once)
{
    err_t err;
    config.state_dir = unit_path("");
    for (int i = 0; i < 100; i++) {
        runtime = runtime_new(&config, &(actor_spec_t){"desk", &desk_actor, NULL}, 1, &err);
        assert_non_null(runtime);
        runtime_destroy(&runtime);
    }
    free_at(&config.state_dir);
}

#define WITH_DESK(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_DESK(progress_comes_before_a_failure_with_its_code),
        WITH_DESK(an_unexpected_message_or_receiver_is_answered),
        WITH_DESK(a_deadline_answers_once_and_a_late_descriptor_is_closed),
        WITH_DESK(a_worker_can_be_cancelled_at_once),
        WITH_DESK(shutdown_ends_workers_and_answers_every_request),
        WITH_DESK(a_stuck_actor_is_named_and_its_queue_is_bounded),
        WITH_DESK(the_inproc_monitor_publishes_two_frames),
        cmocka_unit_test(an_actor_that_cannot_start_stops_the_rest),
        cmocka_unit_test(a_runtime_can_follow_another_at_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
