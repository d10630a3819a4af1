// Writing and reading server-sent events.
#include "proto/sse.h"
#include "tests/unit/unit.h"

// The events of `stream` as "name=data;", when it arrives in pieces of `step` bytes.
static char *read_all(const char *stream, size_t step, size_t limit)
{
    sse_parser_t parser = {.limit = limit};
    buf_t seen = {0};
    sse_result_t result = SSE_NEED_MORE;
    for (size_t at = 0, total = strlen(stream); at < total && result != SSE_TOO_LARGE; at += step) {
        sse_feed(&parser, stream + at, total - at < step ? total - at : step);
        sse_event_t event;
        while ((result = sse_next(&parser, &event)) == SSE_EVENT) {
            assert_int_equal(event.length, strlen(event.data));
            buf_printf(&seen, "%s=%s;", event.name, event.data);
        }
    }
    if (result == SSE_TOO_LARGE)
        buf_puts(&seen, "too large");
    sse_parser_free(&parser);
    return buf_take(&seen);
}

static void assert_reads(const char *stream, size_t limit, const char *expected)
{
    for (size_t step = 1; step <= strlen(stream); step++) {
        autofree char *seen = read_all(stream, step, limit);
        assert_string_equal(seen, expected);
    }
}

TEST(the_writer_uses_the_documented_form)
{
    autobuf buf_t out = {0};
    sse_format(&out, "progress", "{}");
    sse_format(&out, NULL, "a\r\nevent: b");
    assert_string_equal(buf_data(&out), "event: progress\ndata: {}\n\ndata: a\ndata: event: b\n\n");
}

TEST(every_line_ending_reads_alike_however_it_is_split)
{
    assert_reads("event: a\ndata: 1\n\nevent:b\r\ndata:2\r\n\r\nevent: c\rdata:  3\r\r", KIB,
                 "a=1;b=2;c= 3;");
    assert_reads("\xEF\xBB\xBF"
                 "data: 1\ndata\ndata: 2\n\n",
                 KIB, "message=1\n\n2;");
}

TEST(what_is_no_event_is_skipped)
{
    assert_reads(SSE_KEEPALIVE "event: lost\n\nid: 1\ndatas: x\ndata: y\n\ndata: cut short\n", KIB,
                 "message=y;");
}

TEST(the_limit_is_on_one_event)
{
    assert_reads("data: 1234\n\ndata: 1234\n\n" SSE_KEEPALIVE, 11, "message=1234;message=1234;");
    assert_reads("data: 1\n\ndata: 123456", 11, "message=1;too large");
    assert_reads("data: 1\ndata: 2\ndata: 3\ndata: 4\n\n", 11, "too large");
}

TEST(any_data_comes_back_as_one_event)
{
    static const char *const pieces[] = {"\n", " ", ":", "data", "event: x", "é"};
    uint32_t seed = 1;
    for (int round = 0; round < 200; round++) {
        autobuf buf_t data = {0};
        autobuf buf_t stream = {0};
        for (uint32_t left = unit_random(&seed) % 8; left > 0; left--)
            buf_puts(&data, pieces[unit_random(&seed) % ARRAY_LEN(pieces)]);
        sse_format(&stream, "e", buf_data(&data));
        autofree char *expected = xasprintf("e=%s;", buf_data(&data));
        assert_reads(buf_data(&stream), KIB, expected);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_writer_uses_the_documented_form),
        cmocka_unit_test(every_line_ending_reads_alike_however_it_is_split),
        cmocka_unit_test(what_is_no_event_is_skipped),
        cmocka_unit_test(the_limit_is_on_one_event),
        cmocka_unit_test(any_data_comes_back_as_one_event),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
