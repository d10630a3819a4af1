// The listener and responses.
#include <pthread.h>
#include <semaphore.h>

#include "extensions/sdk/error.h"
#include "tests/unit/sdk/peer.h"
#include "tests/unit/unit.h"

#define STREAM "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
#define REQUEST(id)                                                                                \
    "event: message\ndata: {\"id\":\"" id "\",\"namespace\":\"a/b%\",\"type\":\"request\","        \
    "\"shed\":{\"name\":\"web\"}}\n\n"
#define REFUSAL(status, code)                                                                      \
    "HTTP/1.0 " status " X\r\n\r\n{\"error\":{\"code\":\"" code "\",\"message\":\"no\\u001b[2J\"}" \
    "}"
#define TAKEN REFUSAL("409", "NAMESPACE_ALREADY_REGISTERED")
#define DELIVERED "HTTP/1.1 204 No Content\r\n\r\n"
#define FOR_EVER_MS 1000000000

// A listener, and a record of what it told us.
typedef struct {
    peer_t *peer;
    shed_host_t *host;
    shed_listener_t *listener;
    buf_t story;
    shed_envelope_t *last;
    sem_t news; // one for each entry of the story
    pthread_t thread;
    bool stopped;
    shed_error_t *error;
} rig_t;

static void on_state(void *context, shed_listener_state_t state, const shed_error_t *problem)
{
    static const char *const names[] = {"idle",         "connecting", "connected",
                                        "reconnecting", "stopped",    "refused"};
    rig_t *rig = context;
    buf_printf(&rig->story, "%s%s%s ", names[state], problem ? ":" : "", shed_error_code(problem));
    sem_post(&rig->news);
}

static void on_message(void *context, const shed_envelope_t *message)
{
    rig_t *rig = context;
    buf_printf(&rig->story, "%s ", shed_envelope_id(message));
    shed_envelope_free(rig->last);
    rig->last = shed_envelope_copy(message);
    sem_post(&rig->news);
}

static void rig_open(rig_t *rig, const step_t *steps)
{
    *rig = (rig_t){.peer = peer_new(steps)};
    sem_init(&rig->news, false, 0);
    rig->host = shed_host_new(peer_url(rig->peer), NULL);
    rig->listener = shed_listener_new(rig->host, "a/b%", NULL);
    shed_listener_set_state_handler(rig->listener, on_state, rig);
    assert_true(shed_listener_set_backoff(rig->listener, 1, 4, NULL));
}

static void *rig_run(void *context)
{
    rig_t *rig = context;
    rig->stopped = shed_listener_run(rig->listener, on_message, rig, &rig->error);
    return NULL;
}

static void rig_start(rig_t *rig, int news)
{
    assert_int_equal(pthread_create(&rig->thread, NULL, rig_run, rig), 0);
    while (news-- > 0)
        sem_wait(&rig->news);
}

static void rig_stop(rig_t *rig)
{
    shed_listener_stop(rig->listener);
    pthread_join(rig->thread, NULL);
    assert_true(rig->stopped);
    assert_null(rig->error);
}

static void rig_close(rig_t *rig, const char *story)
{
    assert_string_equal(buf_data(&rig->story), story);
    shed_error_free(rig->error);
    shed_envelope_free(rig->last);
    shed_listener_free(rig->listener);
    shed_host_free(rig->host);
    peer_destroy(&rig->peer);
    buf_free(&rig->story);
}

TEST(it_reconnects_until_the_namespace_is_taken)
{
    rig_t rig;
    rig_open(&rig, STEPS({REFUSAL("503", "SERVER_BUSY"), true}, {"HTTP/1.0 200 X\r\n\r\nhi", true},
                         {STREAM REQUEST("1") "data: {\n\nevent: new\ndata: 1\n\n" REQUEST(
                              "2") "data: {\"id\":\"cut",
                          true},
                         {STREAM REQUEST("3"), true}, {TAKEN, true}));
    rig_run(&rig);
    assert_false(rig.stopped);
    assert_int_equal(shed_error_status(rig.error), 409);
    assert_string_equal(shed_error_message(rig.error), "no");
    assert_int_equal(shed_listener_state(rig.listener), SHED_LISTENER_REFUSED);
    assert_int_equal(peer_connections(rig.peer), 5);
    rig_close(&rig, "connecting reconnecting:SERVER_BUSY reconnecting:BAD_RESPONSE "
                    "connected 1 connected:BAD_RESPONSE 2 reconnecting:CONNECTION_LOST "
                    "connected 3 reconnecting:CONNECTION_LOST "
                    "refused:NAMESPACE_ALREADY_REGISTERED ");
}

TEST(a_silent_stream_is_replaced)
{
    rig_t rig;
    rig_open(&rig, STEPS({.text = STREAM}, {TAKEN, true}));
    assert_true(shed_listener_set_idle_timeout(rig.listener, 1900, NULL));
    rig_run(&rig);
    rig_close(&rig, "connecting connected reconnecting:TIMEOUT "
                    "refused:NAMESPACE_ALREADY_REGISTERED ");
}

TEST(stop_works_before_the_run_and_during_a_wait)
{
    rig_t rig;
    rig_open(&rig, STEPS({"", true}));
    shed_listener_stop(rig.listener);
    rig_run(&rig);
    assert_true(rig.stopped);
    assert_false(shed_listener_run(rig.listener, on_message, &rig, NULL));
    assert_int_equal(peer_connections(rig.peer), 0);
    rig_close(&rig, "connecting stopped ");

    rig_open(&rig, STEPS({"", true}));
    assert_true(shed_listener_set_backoff(rig.listener, FOR_EVER_MS, FOR_EVER_MS, NULL));
    rig_start(&rig, 2);
    rig_stop(&rig);
    assert_int_equal(peer_connections(rig.peer), 1);
    rig_close(&rig, "connecting reconnecting:CONNECTION_LOST stopped ");
}

TEST(another_thread_answers_later_on_one_connection)
{
    rig_t rig;
    rig_open(&rig, STEPS({.text = STREAM REQUEST("1")}, {.text = DELIVERED}, {.text = DELIVERED},
                         {REFUSAL("404", "SHED_NOT_CONNECTED"), true}, {.text = ""}));
    rig_start(&rig, 3);
    assert_int_equal(shed_listener_state(rig.listener), SHED_LISTENER_CONNECTED);
    assert_true(shed_host_respond(rig.host, rig.last, "[ 1e999, 0.10 ]", NULL));
    assert_true(shed_host_respond(rig.host, rig.last, NULL, NULL));
    assert_int_equal(peer_connections(rig.peer), 2);
    autofree char *heard = peer_heard(rig.peer);
    assert_contains(heard, "POST /api/plugins/listeners/a%2Fb%25/respond ");
    assert_contains(heard, "\"type\":\"response\",\"in_reply_to\":\"1\",\"final\":true");
    assert_contains(heard, "\"payload\":[1e999,0.10],\"shed\":{\"name\":\"web\"");

    autoerror shed_error_t *invalid = NULL, *gone = NULL, *late = NULL;
    assert_false(shed_host_respond(rig.host, rig.last, "{", &invalid));
    assert_string_equal(shed_error_code(invalid), SHED_ERROR_INVALID_ARGUMENT);
    assert_false(shed_host_respond(rig.host, rig.last, NULL, &gone));
    assert_string_equal(shed_error_code(gone), "SHED_NOT_CONNECTED");
    assert_true(shed_host_set_timeout(rig.host, 500, NULL));
    assert_false(shed_host_respond(rig.host, rig.last, NULL, &late));
    assert_string_equal(shed_error_code(late), SHED_ERROR_TIMEOUT);
    rig_stop(&rig);
    rig_close(&rig, "connecting connected 1 stopped ");
}

TEST(bad_arguments_are_errors)
{
    const char *urls[] = {"",          "localhost:1",          "http://",   "http://:1",
                          "file:///x", "http://u:p@localhost", "http://a b"};
    for (size_t i = 0; i < ARRAY_LEN(urls); i++)
        assert_null(shed_host_new(urls[i], NULL));
    rig_t rig;
    rig_open(&rig, STEPS({"", true}));
    assert_null(shed_listener_new(NULL, "n", NULL));
    assert_null(shed_listener_new(rig.host, "a\nb", NULL));
    assert_false(shed_listener_run(NULL, on_message, NULL, NULL));
    assert_false(shed_listener_run(rig.listener, NULL, NULL, NULL));
    assert_false(shed_listener_set_backoff(rig.listener, 2, 1, NULL));
    assert_false(shed_listener_set_idle_timeout(rig.listener, 0, NULL));
    assert_false(shed_host_set_timeout(rig.host, 0, NULL));
    assert_false(shed_host_respond(rig.host, NULL, NULL, NULL));
    shed_listener_stop(NULL);
    shed_listener_free(NULL);
    shed_host_free(NULL);
    rig_close(&rig, "");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_reconnects_until_the_namespace_is_taken),
        cmocka_unit_test(a_silent_stream_is_replaced),
        cmocka_unit_test(stop_works_before_the_run_and_during_a_wait),
        cmocka_unit_test(another_thread_answers_later_on_one_connection),
        cmocka_unit_test(bad_arguments_are_errors),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
