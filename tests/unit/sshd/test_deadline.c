// Clients that fall silent before they have logged in, with deadlines cut short.
#include <arpa/inet.h>
#include <poll.h>
#include <unistd.h>

#include "base/file.h"
#include "tests/unit/sshd/rig.h"

static const sshd_deadlines_t deadlines = {.greeting_ms = SECOND_MS, .login_ms = 3 * SECOND_MS};

static int start(UNUSED void **state)
{
    return rig_start_with(&deadlines);
}

static int connect_and_say(const char *text)
{
    struct sockaddr_in server = {.sin_family = AF_INET,
                                 .sin_port = htons((uint16_t)rig_port()),
                                 .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    assert_true(fd >= 0 && connect(fd, (struct sockaddr *)&server, sizeof server) == 0);
    assert_true(fd_write_all(fd, text, strlen(text)));
    return fd;
}

static void assert_dropped(int fd, const char *reason)
{
    autobuf buf_t all = {0};
    do
        assert_int_equal(poll(&(struct pollfd){fd, POLLIN, 0}, 1, MINUTE_MS), 1);
    while (buf_read(&all, fd, 4 * KIB) > 0);
    assert_non_null(memmem(buf_data(&all), buf_len(&all), reason, strlen(reason)));
}

TEST(silence_ends_at_a_deadline_unless_the_client_has_logged_in)
{
    ssh_session in = client_login("web");
    ssh_session keyed = client_connect("web");
    autoclose int mute = connect_and_say("");
    autoclose int partial = connect_and_say("SSH-2.0-half a li");
    autoclose int greeted = connect_and_say("SSH-2.0-quiet\r\n");
    assert_dropped(mute, "no SSH version line in time");
    assert_dropped(partial, "no SSH version line in time");
    assert_dropped(greeted, "did not log in in time");
    assert_dropped(ssh_get_fd(keyed), "");
    client_open(in);
    ssh_free(keyed);
    ssh_free(in);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(silence_ends_at_a_deadline_unless_the_client_has_logged_in),
    };
    return cmocka_run_group_tests(tests, start, rig_end);
}
