// What a confined process can and cannot do. Each case runs in a child.
#include <errno.h>
#include <ev.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/confine/landlock.h"
#include "base/log.h"
#include "base/strv.h"
#include "tests/unit/unit.h"

#define REQUIRE(condition) ((condition) ? (void)0 : give_up(#condition))
#define DENIED(call) REQUIRE((call) == -1 && errno == ENOSYS)

static void give_up(const char *what)
{
    log_error("failed in the confined child: %s", what);
    _exit(1);
}

static void run_confined(const char *const *syscalls, void (*body)(void))
{
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0) {
        err_t err;
        if (!confine(syscalls, &err))
            give_up(err.text);
        body();
        _exit(0);
    }
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
}

static void on_timer(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    *(bool *)timer->data = true;
}

static void use_the_basics(void)
{
    free(xrealloc(xcalloc(8, MIB), 16, MIB));
    bool fired = false;
    struct ev_loop *loop = ev_loop_new(0);
    REQUIRE(loop && ev_backend(loop) == EVBACKEND_EPOLL);
    ev_timer timer = {.data = &fired};
    ev_timer_init(&timer, on_timer, 0.001, 0);
    ev_timer_start(loop, &timer);
    ev_run(loop, 0);
    REQUIRE(fired);
    log_info("a confined process can log");
}

TEST(memory_libev_and_logging_work)
{
    run_confined(NULL, use_the_basics);
}

static void try_the_rest(void)
{
    DENIED(socket(AF_INET, SOCK_STREAM, 0));
    DENIED(execl("/bin/false", "false", NULL));
    DENIED(kill(getpid(), 0));
    DENIED(chdir("/"));
    DENIED((intptr_t)mmap(NULL, 4096, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
}

TEST(other_calls_fail)
{
    run_confined(NULL, try_the_rest);
}

static void check_privileges(void)
{
    REQUIRE(prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1);
    REQUIRE(setuid(0) == -1 && errno == EPERM);
    REQUIRE(getuid() != 0 && geteuid() != 0 && getegid() != 0);
}

TEST(privileges_are_gone)
{
    run_confined(STRINGS("prctl", "setuid"), check_privileges);
}

static void try_partial_calls(void)
{
    int fd = socket(AF_INET, SOCK_DGRAM, 0), number = 0;
    REQUIRE(fd >= 0 && ioctl(fd, FIONREAD, &number) == 0);
    DENIED(ioctl(fd, FIONBIO, &number));
    DENIED(socket(AF_UNIX, SOCK_STREAM, 0));
    REQUIRE(open("/dev/null", O_RDONLY) >= 0);
#ifndef __SANITIZE_ADDRESS__ // whose reports need all of openat
    DENIED(open("/dev/null", O_WRONLY));
    DENIED(open("/dev/null", O_RDONLY | O_TRUNC));
#endif
}

TEST(part_of_a_call_can_be_allowed)
{
    run_confined(STRINGS("socket:inet", "read:/dev/null", "ioctl:unread"), try_partial_calls);
}

static void try_other_files(void)
{
    REQUIRE(open("/dev/zero", O_RDONLY) >= 0);
    REQUIRE(open("/etc/passwd", O_RDONLY) == -1 && errno == EACCES);
    REQUIRE(open("/proc/version", O_RDONLY) == -1 && errno == EACCES);
}

TEST(only_the_named_folders_and_their_links_can_be_read)
{
    if (!landlock_available()) {
        print_message("this kernel has no Landlock\n");
        skip();
    }
    run_confined(STRINGS("read:/dev/null", "read:/no/such/folder"), try_other_files);
    char folder[] = "/tmp/shed-link-XXXXXX";
    assert_true(mkdtemp(folder) && chmod(folder, 0755) == 0);
    autofree char *link = xasprintf("%s/link", folder), *rule = xasprintf("read:%s", link);
    assert_int_equal(symlink("/dev/null", link), 0);
    run_confined(STRINGS(rule), try_other_files);
    assert_true(unlink(link) == 0 && rmdir(folder) == 0);
}

TEST(a_misspelt_call_is_an_error)
{
    err_t err;
    assert_false(confine(STRINGS("sendmessage"), &err));
    assert_contains(err.text, "sendmessage");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(memory_libev_and_logging_work),
        cmocka_unit_test(other_calls_fail),
        cmocka_unit_test(privileges_are_gone),
        cmocka_unit_test(part_of_a_call_can_be_allowed),
        cmocka_unit_test(only_the_named_folders_and_their_links_can_be_read),
        cmocka_unit_test(a_misspelt_call_is_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
