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
    assert_ptr_equal(compat_strchrnul(text, 'b'), text + 2);
    assert_ptr_equal(compat_strchrnul(text, 'z'), text + 5);
    assert_null(compat_memrchr(text, 'c', 4));
    assert_ptr_equal(compat_mempcpy(text, "xy", 2), text + 2);
    compat_explicit_bzero(text + 1, 3);
    assert_memory_equal(text, "x\0\0\0c", 5);
}

static int compare(const void *left, const void *right)
{
    return strcmp(left, right);
}

static void append(const void *node, VISIT when, void *context)
{
    char **end = context;
    if (when == postorder || when == leaf)
        *(*end)++ = **(const char *const *)node;
}

TEST(a_tree_is_walked_in_order_with_its_context)
{
    const char *const words[] = {"b", "c", "a"};
    void *root = NULL;
    char seen[4] = "", *end = seen;
    for (size_t i = 0; i < ARRAY_LEN(words); i++)
        assert_non_null(tsearch(words[i], &root, compare));
    compat_twalk_r(root, append, &end);
    assert_string_equal(seen, "abc");
    for (size_t i = 0; i < ARRAY_LEN(words); i++)
        tdelete(words[i], &root, compare);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(descriptors_get_exactly_the_flags_asked_for),
        cmocka_unit_test(bytes),
        cmocka_unit_test(a_tree_is_walked_in_order_with_its_context),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
