// A sparse copy has the same bytes, and no blocks for zeros.
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/sparse.h"
#include "tests/unit/unit.h"

static int make_source(size_t size)
{
    autofree char *path = unit_path("from");
    int fd = open(path, O_RDWR | O_CREAT | O_TRUNC, 0600);
    assert_int_equal(ftruncate(fd, (off_t)size), 0);
    return fd;
}

static void put(int fd, int byte, size_t length, size_t offset)
{
    autofree char *bytes = xcalloc(1, length + 1);
    memset(bytes, byte, length);
    assert_int_equal(pwrite(fd, bytes, length, (off_t)offset), length);
}

TEST(any_mix_of_data_zeros_and_holes_comes_out_the_same)
{
    autofree char *from = unit_path("from"), *to = unit_path("to");
    uint32_t seed = 1;
    for (int round = 0; round < 40; round++) {
        size_t size = round ? 1 + unit_random(&seed) % (3 * MIB) : 0;
        autoclose int source = make_source(size);
        for (int piece = 0; piece < round % 8; piece++)
            put(source, (int)(unit_random(&seed) % 3),
                unit_random(&seed) % (piece % 2 ? 9000 : 2 * MIB), unit_random(&seed) % size);
        err_t err;
        autobuf buf_t expected = {0}, copied = {0};
        assert_true(sparse_copy(source, to, &(sparse_options_t){.write_behind = round % 2}, &err));
        assert_true(file_read(from, 8 * MIB, &expected, &err));
        assert_true(file_read(to, 8 * MIB, &copied, &err));
        assert_int_equal(buf_len(&copied), buf_len(&expected));
        assert_true(memcmp(buf_data(&copied), buf_data(&expected), buf_len(&expected)) == 0);
        unlink(to);
    }
}

TEST(a_huge_empty_disk_takes_no_room_and_replaces_nothing)
{
    autoclose int source = make_source(100 * GIB);
    put(source, 1, 1, 60 * GIB);
    autofree char *to = unit_path("huge");
    err_t err;
    struct stat status;
    assert_true(sparse_copy(source, to, &(sparse_options_t){0}, &err));
    assert_false(sparse_copy(source, to, &(sparse_options_t){0}, &err));
    assert_int_equal(stat(to, &status), 0);
    assert_int_equal(status.st_size, 100 * GIB);
    assert_in_range(status.st_blocks, 0, 8 * KIB);
}

static bool give_up(void *asked)
{
    *(bool *)asked = true;
    return true;
}

TEST(a_cancelled_copy_leaves_no_file)
{
    autoclose int source = make_source(MIB);
    put(source, 1, MIB, 0);
    autofree char *to = unit_path("cancelled");
    bool asked = false;
    bool copied = sparse_copy(source, to, &(sparse_options_t){give_up, &asked, false}, &(err_t){0});
    // A reflink is made without asking.
    assert_int_equal(copied, !asked);
    assert_int_equal(path_exists(to), !asked);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_mix_of_data_zeros_and_holes_comes_out_the_same),
        cmocka_unit_test(a_huge_empty_disk_takes_no_room_and_replaces_nothing),
        cmocka_unit_test(a_cancelled_copy_leaves_no_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
