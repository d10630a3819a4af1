// Files, child processes and daemons.
#include "tests/unit/unit.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/daemon.h"
#include "base/file.h"

static err_t err;

TEST(removing_a_tree_follows_no_link)
{
    autofree char *kept = unit_path("kept/file"), *tree = unit_path("tree/deep");
    autofree char *folder = path_parent(kept), *link = path_join(tree, "link");
    assert_true(dir_make(folder, &err) && dir_make(tree, &err));
    assert_true(file_replace(kept, "old", 3, 0600, &err) &&
                file_replace(kept, "new", 3, 0600, &err));
    assert_int_equal(symlink(folder, link), 0);
    assert_true(tree_remove(tree, &err) && tree_remove(tree, &err) && !path_exists(tree));
    autostrv strv_t names = {0};
    autobuf buf_t content = {0};
    assert_true(dir_list(folder, &names, &err) && names.count == 1);
    assert_true(file_read(kept, 3, &content, &err));
    assert_string_equal(buf_data(&content), "new");
    assert_false(file_read(kept, 2, &content, &err));
}

static void collect(void *lines, const char *line)
{
    strv_add(lines, line);
}

TEST(a_failed_child_is_quoted)
{
    autostrv strv_t lines = {0};
    assert_false(
        proc_run(&(proc_spec_t){.argv = STRINGS("sh", "-c", "echo a; printf b >&2; exit 3")},
                 &(proc_watch_t){60000, .on_line = collect, .context = &lines}, &err));
    assert_string_equal(err.text, "sh failed with status 3: a\nb");
    assert_true(lines.count == 2 && str_equal(lines.items[1], "b"));
}

TEST(a_child_gets_only_its_descriptors_and_ends_at_the_timeout)
{
    autoclose int stray = open("/dev/null", O_RDONLY), given = open("/dev/zero", O_RDONLY);
    autobuf buf_t output = {0};
    const char *script = "ls /proc/$$/fd; readlink /proc/$$/fd/3";
    assert_true(proc_run(&(proc_spec_t){.argv = STRINGS("sh", "-c", script), .fds = {given}},
                         &(proc_watch_t){60000, .output = &output}, &err));
    assert_string_equal(buf_data(&output), "0\n1\n2\n3\n/dev/zero\n");
    assert_false(proc_run(&(proc_spec_t){.argv = STRINGS("sleep", "999")},
                          &(proc_watch_t){.timeout_ms = 1}, &err));
    assert_string_equal(err.text, "sleep ran out of time");
}

TEST(a_daemon_is_found_again_and_ended)
{
    autofree char *file = unit_path("daemon.pid");
    const proc_spec_t deaf = {.argv = STRINGS("sh", "-c", "trap '' TERM; exec sleep 999")};
    assert_true(daemon_start(&deaf, file, &err));
    daemon_t found;
    assert_true(daemon_find(file, &found));
    close(found.exit_fd);
    assert_false(daemon_wait(file, 50));
    assert_true(daemon_end(file, 1, &err));
    autofree char *entry = xasprintf("/proc/%d", (int)found.pid);
    assert_false(path_exists(file) || path_exists(entry));
}

TEST(a_daemon_is_not_taken_for_dead_when_descriptors_run_out)
{
    autofree char *file = unit_path("daemon.pid");
    assert_true(daemon_start(&(proc_spec_t){.argv = STRINGS("sleep", "60")}, file, &err));
    struct rlimit usual;
    getrlimit(RLIMIT_NOFILE, &usual);
    int first_free = open("/dev/null", O_RDONLY);
    close(first_free);
    for (int spare = 0; spare < 2; spare++) {
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){(rlim_t)(first_free + spare), usual.rlim_max});
        daemon_t found;
        bool runs = daemon_find(file, &found), exited = daemon_wait(file, 1);
        bool ended = daemon_end(file, 1, &err);
        setrlimit(RLIMIT_NOFILE, &usual);
        assert_true(runs && !exited && !ended && path_exists(file));
        assert_true(str_ends(err.text, "Too many open files"));
    }
    assert_true(daemon_end(file, 1, &err));
}

TEST(a_daemon_without_a_pid_file_never_runs)
{
    autofree char *mark = unit_path("ran");
    assert_false(
        daemon_start(&(proc_spec_t){.argv = STRINGS("touch", mark)}, "/nowhere/pid", &err));
    assert_false(path_exists(mark));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(removing_a_tree_follows_no_link),
        cmocka_unit_test(a_failed_child_is_quoted),
        cmocka_unit_test(a_child_gets_only_its_descriptors_and_ends_at_the_timeout),
        cmocka_unit_test(a_daemon_is_found_again_and_ended),
        cmocka_unit_test(a_daemon_is_not_taken_for_dead_when_descriptors_run_out),
        cmocka_unit_test(a_daemon_without_a_pid_file_never_runs),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
