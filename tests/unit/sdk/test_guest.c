// Envelopes and the publisher.
#include <pthread.h>

#include "extensions/sdk/error.h"
#include "tests/unit/sdk/peer.h"
#include "tests/unit/unit.h"

#define EXACT "{\"z\":1e999,\"a\":[0.10,-0,18446744073709551616,\"\\u0000\\/\"]}"
#define ACCEPTED "HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n"
#define RESPONSE "{\"type\":\"response\",\"payload\":7}"
#define ANSWERED "HTTP/1.1 200 OK\r\nContent-Length: 31\r\n\r\n" RESPONSE

static void expect(shed_error_t **error, const char *code)
{
    assert_string_equal(shed_error_code(*error), code);
    assert_true(strlen(shed_error_message(*error)) > 0);
    sdk_error_release(error);
}

TEST(an_envelope_keeps_its_text_and_outlives_its_original)
{
    const char *text = "{\"id\":\"i\",\"namespace\":\"n\",\"type\":\"request\",\"final\":true,"
                       "\"new\":1,\"payload\":" EXACT ",\"shed\":{\"name\":\"web\"}}";
    shed_envelope_t *original = shed_envelope_parse(text, strlen(text), NULL);
    shed_envelope_t *copy = shed_envelope_copy(original);
    shed_envelope_free(original);
    assert_string_equal(shed_envelope_json(copy), text);
    assert_string_equal(shed_envelope_payload(copy), EXACT);
    assert_string_equal(shed_envelope_shed_name(copy), "web");
    assert_string_equal(shed_envelope_in_reply_to(copy), "");
    assert_true(shed_envelope_is_request(copy) && shed_envelope_is_final(copy));
    assert_false(shed_envelope_is_ping(copy));
    shed_envelope_free(copy);
}

TEST(bad_arguments_are_errors)
{
    shed_error_t *error = NULL;
    assert_null(shed_envelope_parse(NULL, 5, &error));
    expect(&error, SHED_ERROR_INVALID_ARGUMENT);
    assert_null(shed_envelope_parse("{\"id\":1}", 8, NULL));
    assert_string_equal(shed_envelope_payload(NULL), "null");
    assert_null(shed_envelope_copy(NULL));
    shed_publisher_free(NULL);

    const char *urls[] = {"",
                          "http://",
                          "https://127.0.0.1",
                          "http://example.invalid/",
                          "http://u:p@127.0.0.1/",
                          "http://127.0.0.1:99999",
                          "http://[::1",
                          "http://127.0.0.1/a\r\nX: y"};
    for (size_t i = 0; i < ARRAY_LEN(urls); i++) {
        assert_null(shed_publisher_new(urls[i], &error));
        expect(&error, SHED_ERROR_INVALID_ARGUMENT);
    }

    peer_t *peer = peer_new(STEPS({.text = ACCEPTED}));
    shed_publisher_t *bus = shed_publisher_new(peer_url(peer), NULL);
    const char *calls[][2] = {{NULL, "1"},   {"", "1"}, {"a b", "1"},
                              {"\xff", "1"}, {"n", ""}, {"n", "1,\"namespace\":\"other\""}};
    for (size_t i = 0; i < ARRAY_LEN(calls); i++) {
        assert_false(shed_publisher_event(bus, calls[i][0], calls[i][1], &error));
        expect(&error, SHED_ERROR_INVALID_ARGUMENT);
    }
    assert_null(shed_publisher_request(bus, "n", NULL, -1, NULL));
    assert_false(shed_publisher_event(NULL, "n", NULL, NULL));
    assert_int_equal(peer_connections(peer), 0);
    shed_publisher_free(bus);
    peer_destroy(&peer);
}

TEST(one_connection_serves_until_the_agent_closes_it)
{
    peer_t *peer = peer_new(
        STEPS({.text = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n"
                       "Transfer-Encoding: chunked\r\n\r\n1f\r\n" RESPONSE "\r\n0\r\n\r\n"},
              {ACCEPTED, true}, {.text = ACCEPTED}));
    setenv("SHED_PUBLISH_URL", peer_url(peer), true);
    shed_publisher_t *bus = shed_publisher_new(NULL, NULL);
    shed_envelope_t *response = shed_publisher_request(bus, "a\"b", " " EXACT "\n", 90000, NULL);
    assert_string_equal(shed_envelope_payload(response), "7");
    assert_true(shed_publisher_event(bus, "n", NULL, NULL));
    assert_int_equal(peer_connections(peer), 1);
    peer_await_hang_ups(peer, 1);
    assert_true(shed_publisher_event(bus, "n", NULL, NULL));
    assert_int_equal(peer_connections(peer), 2);

    autofree char *heard = peer_heard(peer);
    assert_contains(heard, "POST /v1/publish HTTP/1.1\r\n");
    assert_contains(heard, "{\"namespace\":\"a\\\"b\",\"type\":\"request\",\"timeout_ms\":90000,"
                           "\"payload\":" EXACT "}");
    assert_contains(heard, "{\"namespace\":\"n\",\"type\":\"event\",\"payload\":null}");
    shed_envelope_free(response);
    shed_publisher_free(bus);
    peer_destroy(&peer);
}

TEST(each_failure_has_its_code_and_nothing_is_sent_twice)
{
    const struct {
        step_t step;
        const char *code;
        int status;
    } cases[] = {
        {{"HTTP/1.0 503 X\r\n\r\n{\"error\":{\"code\":\"NO_CONNECTION\",\"message\":\"m\"}}", true},
         "NO_CONNECTION",
         503},
        {{"HTTP/1.0 404 X\r\n\r\n<html>", true}, SHED_ERROR_BAD_RESPONSE, 404},
        {{"HTTP/1.0 200 X\r\n\r\n{}", true}, SHED_ERROR_BAD_RESPONSE, 0},
        {{"SSH-2.0-x\r\n", false}, SHED_ERROR_BAD_RESPONSE, 0},
        {{"HTTP/1.1 200 X\r\nContent-Length: 9\r\n\r\n{", true}, SHED_ERROR_CONNECTION_LOST, 0},
        {{"", true}, SHED_ERROR_CONNECTION_LOST, 0},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        peer_t *peer = peer_new(STEPS({.text = ACCEPTED}, cases[i].step));
        shed_publisher_t *bus = shed_publisher_new(peer_url(peer), NULL);
        shed_error_t *error = NULL;
        assert_true(shed_publisher_event(bus, "n", NULL, &error));
        assert_null(shed_publisher_request(bus, "n", NULL, 0, &error));
        assert_int_equal(shed_error_status(error), cases[i].status);
        expect(&error, cases[i].code);
        assert_int_equal(peer_connections(peer), 1);
        peer_destroy(&peer);
        assert_false(shed_publisher_event(bus, "n", NULL, &error));
        expect(&error, SHED_ERROR_UNREACHABLE);
        shed_publisher_free(bus);
    }
}

TEST(a_silent_agent_times_out)
{
    peer_t *peer = peer_new(STEPS({.text = ""}));
    shed_publisher_t *bus = shed_publisher_new(peer_url(peer), NULL);
    shed_error_t *error = NULL;
    assert_null(shed_publisher_request(bus, "n", NULL, 100, &error));
    expect(&error, SHED_ERROR_TIMEOUT);
    shed_publisher_free(bus);
    peer_destroy(&peer);
}

static void *ask_often(void *bus)
{
    for (int i = 0; i < 50; i++) {
        shed_envelope_t *response = shed_publisher_request(bus, "n", "1", 0, NULL);
        if (!response)
            return NULL;
        shed_envelope_free(response);
    }
    return bus;
}

TEST(threads_share_a_publisher)
{
    peer_t *peer = peer_new(STEPS({.text = ANSWERED}));
    shed_publisher_t *bus = shed_publisher_new(peer_url(peer), NULL);
    pthread_t threads[4];
    for (size_t i = 0; i < ARRAY_LEN(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, ask_often, bus), 0);
    for (size_t i = 0; i < ARRAY_LEN(threads); i++) {
        void *done;
        pthread_join(threads[i], &done);
        assert_non_null(done);
    }
    assert_in_range(peer_connections(peer), 1, ARRAY_LEN(threads));
    shed_publisher_free(bus);
    peer_destroy(&peer);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_envelope_keeps_its_text_and_outlives_its_original),
        cmocka_unit_test(bad_arguments_are_errors),
        cmocka_unit_test(one_connection_serves_until_the_agent_closes_it),
        cmocka_unit_test(each_failure_has_its_code_and_nothing_is_sent_twice),
        cmocka_unit_test(a_silent_agent_times_out),
        cmocka_unit_test(threads_share_a_publisher),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
