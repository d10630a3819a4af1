// What base/os.h promises. tests/twins runs this against the POSIX twin too.
#include "tests/unit/unit.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "base/os.h"
#include "base/proc.h"
#include "base/sock.h"

static err_t err;

static bool is_readable(int fd, int timeout_ms)
{
    return poll(&(struct pollfd){fd, POLLIN, 0}, 1, timeout_ms) > 0;
}

TEST(a_process_is_followed_to_its_end)
{
    pid_t pid = proc_spawn(&(proc_spec_t){.argv = STRINGS("sleep", "600")}, &err);
    autoclose int watch = os_process_watch(pid);
    autofree char *birth = os_process_birth(pid), *again = os_process_birth(pid);
    assert_non_null(birth);
    assert_string_equal(birth, again);
    assert_false(is_readable(watch, 0));
    os_process_signal(watch, pid, SIGTERM);
    assert_true(is_readable(watch, 60000));
    // A zombie has exited, and its status is still there for its parent.
    assert_null(os_process_birth(pid));
    assert_int_equal(errno, ESRCH);
    int status;
    assert_int_equal(waitpid(pid, &status, 0), pid);
    assert_int_equal(WTERMSIG(status), SIGTERM);
    assert_int_equal(os_process_watch(pid), -1);
    assert_int_equal(errno, ESRCH);
}

TEST(a_program_knows_itself)
{
    autofree char *path = os_self_path(), *name = os_process_name(getpid());
    assert_non_null(name);
    assert_contains(path, name);
    assert_int_equal(access(path, X_OK), 0);
}

TEST(a_child_gets_no_stray_descriptor)
{
    autoclose int stray = dup2(STDERR_FILENO, 9);
    assert_int_equal(stray, 9);
    assert_true(proc_run(&(proc_spec_t){.argv = STRINGS("sh", "-c", "! test -e /dev/fd/9")},
                         &(proc_watch_t){.timeout_ms = 60000}, &err));
}

TEST(a_socket_may_lie_deep_and_tells_of_its_peer)
{
    autofree char *name = xasprintf("%0120d/s", 0), *path = unit_path(name);
    autofree char *folder = path_parent(path);
    assert_true(dir_make(folder, &err));
    autoclose int listener = sock_listen_unix(path, &err), client = sock_connect_unix(path, &err);
    autoclose int served = sock_accept(listener);
    assert_true(served >= 0 && path_exists(path));
    assert_false(os_peer_has_closed(served));
    shutdown(client, SHUT_WR);
    assert_true(os_peer_has_closed(served));

    // The twin goes through a symlink of its own, which is not to be left behind.
    autoclose int held = -1;
    autofree char *alias = os_short_path(path, &held, &err), *link = path_parent(alias);
    autofree char *scratch = path_parent(link);
    if (held < 0 && unlink(link) == 0)
        rmdir(scratch);
}

TEST(random_bytes_fill_the_whole_length)
{
    char bytes[1000] = {0}, zeros[16] = {0};
    os_random(bytes, sizeof bytes);
    assert_memory_not_equal(bytes + sizeof bytes - sizeof zeros, zeros, sizeof zeros);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_process_is_followed_to_its_end),
        cmocka_unit_test(a_program_knows_itself),
        cmocka_unit_test(a_child_gets_no_stray_descriptor),
        cmocka_unit_test(a_socket_may_lie_deep_and_tells_of_its_peer),
        cmocka_unit_test(random_bytes_fill_the_whole_length),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
