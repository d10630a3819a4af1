#include "tests/unit/unit.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/json.h"
#include "base/strv.h"
#include "proto/message.h"

static const msg_header_t header = {KIND_REQUEST, UINT64_MAX, 0xFEEDBEEF};

static msg_t *round_trip(const msg_t *msg)
{
    autobuf buf_t bytes = {0};
    msg_encode(&header, msg, &bytes);
    msg_header_t read;
    msg_t *copy = msg_decode(buf_data(&bytes), buf_len(&bytes), &read);
    assert_non_null(copy);
    assert_true(read.kind == header.kind && read.id == header.id && read.trace == header.trace);
    return copy;
}

TEST(fields_arrive_exactly)
{
    automsg msg_t *msg = round_trip(MSG(guest_exec, .name = "", .argv = STRINGS("\xff", "", "é"),
                                        .tty = true, .rows = INT64_MIN, .cols = INT64_MAX));
    const msg_guest_exec_t *exec = MSG_AS(guest_exec, msg);
    assert_string_equal(exec->name, "");
    assert_string_equal(exec->argv[0], "\xff");
    assert_string_equal(exec->argv[1], "");
    assert_string_equal(exec->argv[2], "é");
    assert_true(!exec->argv[3] && !exec->env && !exec->working_dir && exec->tty);
    assert_true(exec->rows == INT64_MIN && exec->cols == INT64_MAX);
}

TEST(json_arrives_as_a_value_of_its_own)
{
    autojson json_t *shed = json_pack("{s:[i,s]}", "a", 1, "b");
    automsg msg_t *msg = round_trip(MSG(shed_info, .shed = shed));
    assert_ptr_not_equal(MSG_AS(shed_info, msg)->shed, shed);
    assert_true(json_equal(MSG_AS(shed_info, msg)->shed, shed));
}

TEST(a_descriptor_is_closed_unless_taken)
{
    int fd = open("/dev/null", O_RDONLY);
    msg_t *msg = round_trip(MSG(guest_stream, .fd = fd));
    automsg msg_t *moved = msg_move(msg);
    msg_destroy(&msg);
    assert_int_not_equal(fcntl(fd, F_GETFD), -1);
    msg_destroy(&moved);
    assert_int_equal(fcntl(fd, F_GETFD), -1);
    automsg msg_t *without = round_trip(MSG(guest_stream));
    assert_int_equal(MSG_AS(guest_stream, without)->fd, -1);
}

TEST(the_public_copy_has_no_secret_and_no_stray_byte)
{
    autobuf buf_t bytes = {0};
    msgpack_packer packer;
    packer_init(&packer, &bytes);
    msg_pack_public(&packer, MSG(guest_exec, .name = "a\xff", .env = STRINGS("TOKEN=hunter2")));
    assert_string_equal(buf_data(&bytes), "\x82\xa4name\xa4"
                                          "a\xef\xbf\xbd\xa3"
                                          "env\xaa[redacted]");
}

TEST(a_cut_message_is_refused)
{
    autobuf buf_t bytes = {0};
    msg_encode(&header, MSG(guest_exec, .name = "web", .argv = STRINGS("ls", "-l"), .rows = 300),
               &bytes);
    msg_header_t read;
    for (size_t length = 0; length < buf_len(&bytes); length++)
        assert_null(msg_decode(buf_data(&bytes), length, &read));
    assert_null(msg_decode(buf_data(&bytes), buf_len(&bytes) + 1, &read));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(fields_arrive_exactly),
        cmocka_unit_test(json_arrives_as_a_value_of_its_own),
        cmocka_unit_test(a_descriptor_is_closed_unless_taken),
        cmocka_unit_test(the_public_copy_has_no_secret_and_no_stray_byte),
        cmocka_unit_test(a_cut_message_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
