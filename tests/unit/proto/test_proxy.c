#include "proto/proxy.h"
#include "tests/unit/unit.h"

#include "base/strv.h"

TEST(an_accept_line_reads_back)
{
    autobuf buf_t out = {0};
    proxy_accept_append(&out, &(proxy_accept_t){INT64_MAX, "::1", 4000});
    autofree char *line = buf_take_line(&out);
    assert_string_equal(line, "ACCEPT 9223372036854775807 ::1 4000");
    proxy_accept_t read;
    assert_true(proxy_accept_parse(line, &read));
    assert_true(read.id == INT64_MAX && str_equal(read.address, "::1") && read.port == 4000);
    assert_true(proxy_accept_parse("ACCEPT 1 local 0", &read));
}

TEST(every_port_fits_in_a_line_and_reads_back)
{
    port_set_t all = {0}, read;
    for (int port = 1; port <= PORT_MAX; port++)
        port_set_add(&all, port);
    autobuf buf_t out = {0};
    proxy_ports_append(&out, &all);
    assert_true(buf_len(&out) <= PROXY_PORTS_LINE_MAX);
    autofree char *line = buf_take_line(&out);
    assert_true(proxy_ports_parse(line, &read));
    assert_memory_equal(&all, &read, sizeof all);
    assert_true(proxy_ports_parse("PORTS", &read));
    assert_int_equal(port_set_next(&read, 0), 0);
}

TEST(malformed_lines_are_refused)
{
    const char *const *lines =
        STRINGS("", "ACCEPT", "ACCEPT 1", "ACCEPT 1 ::1", "ACCEPT -1 ::1 1", "ACCEPT 1 $(x) 1",
                "ACCEPT 1 ::1 65536", "ACCEPT 1 ::1 1 1", "PORTS ", "PORTS 0", "PORTS 65536",
                "PORTS +1", "ACCEPT 1 111111111111111111111111111111111111111111111111 1");
    for (; *lines; lines++) {
        assert_false(proxy_accept_parse(*lines, &(proxy_accept_t){0}));
        assert_false(proxy_ports_parse(*lines, &(port_set_t){0}));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_accept_line_reads_back),
        cmocka_unit_test(every_port_fits_in_a_line_and_reads_back),
        cmocka_unit_test(malformed_lines_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
