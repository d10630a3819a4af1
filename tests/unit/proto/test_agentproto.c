// Frames have the documented bytes, however the stream is cut up.
#include "proto/agentproto.h"
#include "tests/unit/unit.h"

static err_t err;

static frame_t frame_of(const char *text)
{
    return (frame_t){.payload = text, .length = strlen(text)};
}

// Empties `wire`, which must hold one frame of this type and text.
static void expect(buf_t *wire, int type, const char *text)
{
    frame_t frame;
    assert_int_equal(frame_peek(wire, &frame), FRAME_READY);
    assert_int_equal(frame.type, type);
    assert_string_equal(frame.payload, text);
    frame_consume(wire, &frame);
    assert_int_equal(buf_len(wire), 0);
}

TEST(frames_have_the_documented_bytes)
{
    autobuf buf_t wire = {0};
    frame_append(&wire, FRAME_DATA, "hi", 2);
    assert_memory_equal(buf_data(&wire), "\x05\0\0\0\x02hi", 7);
    expect(&wire, 0x05, "hi");
    resize_append(&wire, 24, 80);
    expect(&wire, 0x02, "{\"rows\":24,\"cols\":80}");
    signal_append(&wire, 15);
    expect(&wire, 0x03, "{\"signal\":15}");
    exit_code_append(&wire, 0);
    expect(&wire, 0x04, "{\"code\":0}");
    assert_true(exec_request_append(&wire, &(exec_request_t){0}, &err));
    expect(&wire, 0x01, "{\"cmd\":null,\"tty\":false}");
}

TEST(the_limit_is_known_from_the_header)
{
    autobuf buf_t largest = {0}, larger = {0};
    frame_t frame;
    buf_append(&largest, "\x05\x01\0\0\0", 5);
    assert_int_equal(frame_peek_header(&largest, &frame), FRAME_READY);
    assert_int_equal(frame.length, 16777216);
    assert_int_equal(frame_peek(&largest, &frame), FRAME_INCOMPLETE);
    buf_append(&larger, "\x05\x01\0\0\x01", 5);
    assert_int_equal(frame_peek(&larger, &frame), FRAME_TOO_LARGE);
    assert_int_equal(frame_next(&(frame_stream_t){0}, &larger, &frame), FRAME_TOO_LARGE);
}

TEST(data_streams_and_other_frames_come_whole)
{
    uint32_t seed = 7;
    autobuf buf_t wire = {0}, sent = {0}, in = {0}, received = {0};
    for (int i = 0; i < 200; i++) {
        size_t length = unit_random(&seed) % 300;
        for (size_t byte = 0; byte < length; byte++)
            buf_append(&sent, &(char){(char)unit_random(&seed)}, 1);
        frame_append(&wire, i % 2 ? FRAME_DATA : FRAME_STDERR,
                     buf_data(&sent) + buf_len(&sent) - length, length);
        exit_code_append(&wire, i);
    }
    frame_stream_t stream = {0};
    int codes = 0, code;
    while (buf_len(&wire)) {
        size_t count = 1 + unit_random(&seed) % 40;
        count = count < buf_len(&wire) ? count : buf_len(&wire);
        buf_append(&in, buf_data(&wire), count);
        buf_consume(&wire, count);
        for (frame_t frame; frame_next(&stream, &in, &frame) == FRAME_READY;) {
            if (frame.type == FRAME_EXIT_CODE) {
                assert_true(exit_code_decode(&frame, &code));
                assert_int_equal(code, codes++);
            } else {
                assert_int_equal(frame.type, codes % 2 ? FRAME_DATA : FRAME_STDERR);
                buf_append(&received, frame.payload, frame.length);
            }
        }
        assert_true(buf_len(&in) < 20);
    }
    assert_int_equal(codes, 200);
    assert_int_equal(buf_len(&received), buf_len(&sent));
    assert_memory_equal(buf_data(&received), buf_data(&sent), buf_len(&sent));
}

static void round_trip(const char *word, bool needs_hex)
{
    autoexec exec_request_t sent = {
        .working_dir = xstrdup(word), .tty = true, .rows = 65535, .cols = 1, .split_stderr = true};
    strv_extend(&sent.cmd, STRINGS("echo", "", word));
    strv_addf(&sent.env, "A=%s", word);
    autobuf buf_t wire = {0};
    assert_true(exec_request_append(&wire, &sent, &err));
    frame_t frame;
    assert_int_equal(frame_peek(&wire, &frame), FRAME_READY);
    assert_int_equal(strstr(frame.payload, "_hex") != NULL, needs_hex);
    autoexec exec_request_t read = {0};
    assert_true(exec_request_decode(&frame, &read, &err));
    assert_int_equal(read.cmd.count, 3);
    assert_string_equal(read.cmd.items[1], "");
    assert_string_equal(read.cmd.items[2], word);
    assert_string_equal(read.env.items[0], sent.env.items[0]);
    assert_string_equal(read.working_dir, word);
    assert_true(read.tty && read.split_stderr && read.rows == 65535 && read.cols == 1);
}

TEST(a_request_carries_any_bytes)
{
    round_trip("caf\xc3\xa9 \"\\\n\x1b\x7f", false);
    round_trip("caf\xe9 \x1b\r\xed\xa0\x80\xff", true);
}

TEST(a_bad_request_is_refused)
{
    const char *const *texts =
        STRINGS("", "[]", "{\"cmd\":\"ls\"}", "{\"cmd\":[\"a\",1]}", "{\"cmd\":[\"a\\u0000\"]}",
                "{\"cmd\":[\"a\"],\"env\":{}}", "{\"tty\":1}", "{\"rows\":65536}", "{\"cols\":-1}",
                "{\"working_dir\":1}", "{\"cmd_hex\":[\"6\"]}", "{\"cmd_hex\":[\"6100\"]}",
                "{\"env_hex\":[\"zz\"]}");
    for (; *texts; texts++) {
        frame_t frame = frame_of(*texts);
        exec_request_t request;
        assert_false(exec_request_decode(&frame, &request, &err));
        assert_int_equal(request.cmd.count, 0);
    }
}

TEST(a_request_too_large_for_a_frame_is_an_error)
{
    autoexec exec_request_t request = {.working_dir = xcalloc(FRAME_PAYLOAD_MAX + 1, 1)};
    memset(request.working_dir, 'a', FRAME_PAYLOAD_MAX);
    autobuf buf_t wire = {0};
    assert_false(exec_request_append(&wire, &request, &err));
    assert_int_equal(buf_len(&wire), 0);
}

TEST(numbers_are_range_checked)
{
    int number;
    uint16_t rows, cols;
    const frame_t frames[] = {frame_of("{\"signal\":0}"), frame_of("{\"signal\":65}"),
                              frame_of("{\"signal\":64,\"code\":-1,\"rows\":1,\"cols\":2}"),
                              frame_of("{\"rows\":70000,\"code\":\"0\"}")};
    assert_false(signal_decode(&frames[0], &number));
    assert_false(signal_decode(&frames[1], &number));
    assert_true(signal_decode(&frames[2], &number) && number == 64);
    assert_true(exit_code_decode(&frames[2], &number) && number == -1);
    assert_true(resize_decode(&frames[2], &rows, &cols) && rows == 1 && cols == 2);
    assert_false(resize_decode(&frames[3], &rows, &cols));
    assert_false(exit_code_decode(&frames[3], &number));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(frames_have_the_documented_bytes),
        cmocka_unit_test(the_limit_is_known_from_the_header),
        cmocka_unit_test(data_streams_and_other_frames_come_whole),
        cmocka_unit_test(a_request_carries_any_bytes),
        cmocka_unit_test(a_bad_request_is_refused),
        cmocka_unit_test(a_request_too_large_for_a_frame_is_an_error),
        cmocka_unit_test(numbers_are_range_checked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
