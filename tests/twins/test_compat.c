// The stand-ins for glibc's functions do as the originals do.
#include "tests/unit/unit.h"

#include "base/compat.h"
#include "base/mem.h"

static void assert_flags(int fd, int wanted)
{
    assert_int_equal(!!(fcntl(fd, F_GETFD) & FD_CLOEXEC), !!(wanted & SOCK_CLOEXEC));
    assert_int_equal(!!(fcntl(fd, F_GETFL) & O_NONBLOCK), !!(wanted & SOCK_NONBLOCK));
    close(fd);
}

TEST(descriptors_get_exactly_the_flags_asked_for)
{
    const int cases[] = {0, SOCK_CLOEXEC, SOCK_NONBLOCK, SOCK_CLOEXEC | SOCK_NONBLOCK};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        int ends[4], flags = cases[i];
        assert_flags(compat_socket(AF_UNIX, SOCK_STREAM | flags, 0), flags);
        assert_int_equal(compat_socketpair(AF_UNIX, SOCK_STREAM | flags, 0, ends), 0);
        assert_int_equal(compat_pipe2(ends + 2, flags), 0); // Linux's O_ and SOCK_ flags are equal
        for (size_t end = 0; end < ARRAY_LEN(ends); end++)
            assert_flags(ends[end], flags);
    }
    assert_int_equal(compat_accept4(-1, NULL, NULL, SOCK_CLOEXEC), -1);
    assert_int_equal(compat_fsync(-1), -1);
}

TEST(bytes)
{
    char text[] = "a\xff"
                  "b\xff"
                  "c";
    assert_ptr_equal(compat_memrchr(text, '\xff', 5), text + 3);
    assert_ptr_equal(compat_memrchr(text, 'a', 1), text);
    assert_null(compat_memrchr(text, 'c', 4));
    assert_ptr_equal(compat_mempcpy(text, "xy", 2), text + 2);
    compat_explicit_bzero(text + 1, 3);
    assert_memory_equal(text, "x\0\0\0c", 5);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(descriptors_get_exactly_the_flags_asked_for),
        cmocka_unit_test(bytes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
