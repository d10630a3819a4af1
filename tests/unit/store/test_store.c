#include "base/file.h"
#include "base/json.h"
#include "tests/unit/store/rig.h"

#define NO_DRAFTS "! ls cache/base | grep -q '[.]......$'"

static call_t first, second, third;

static void ensure(call_t *call, const char *ref)
{
    if (!call_run(call, ref))
        fail_msg("%s", call->err.text);
}

static void assert_builds(int count)
{
    shell("touch builds; test $(wc -l <builds) = %d", count);
}

static void assert_holds(const call_t *call, const char *content)
{
    shell(
        "grep -x '%s rootfs.erofs' '%s'; grep -x '%s vmlinux' '%s'; grep -x '%s modules.cpio' '%s'",
        content, call->lower, content, call->kernel, content, call->modules);
}

static void assert_entries(int count)
{
    shell("test $(ls -d cache/base/*/ | wc -l) = %d", count);
}

TEST(base_is_built_once_into_an_oci_layout)
{
    rig_recipe("one", "echo 'progress: step'; echo chatter >&2");
    ensure(&first, "base");
    assert_holds(&first, "one");
    assert_contains(first.progress, "\nstep\n");
    assert_null(strstr(first.progress, "chatter"));
    shell("grep chatter cache/base/*.log; cd state/images; grep 1.0.0 oci-layout\n"
          "grep %s index.json; grep %s tags/base.json; cd blobs/sha256; test $(ls | wc -l) = 5\n"
          "for f in *; do echo \"$f  $f\" | sha256sum -c; test $(stat -c %%a $f) = 444; done",
          first.digest, first.digest);
    ensure(&second, "base");
    assert_string_equal(second.digest, first.digest);
    assert_string_equal(second.progress, "");
    assert_builds(1);
}

TEST(another_server_reuses_the_cache)
{
    ensure(&first, "base");
    rig_stop_store();
    rig_start_store("other", "cache");
    ensure(&second, "base");
    assert_string_equal(second.digest, first.digest);
    assert_contains(second.lower, "/other/images/blobs/sha256/");
    assert_builds(1);
}

TEST(a_cache_on_another_filesystem_is_copied_from)
{
    struct stat here, there;
    if (stat(".", &here) != 0 || stat("/dev/shm", &there) != 0 || here.st_dev == there.st_dev) {
        print_message("skipped: /dev/shm is not a second filesystem here\n");
        skip();
    }
    char cache[] = "/dev/shm/shed-unit-XXXXXX";
    assert_non_null(mkdtemp(cache));
    rig_stop_store();
    rig_start_store("state", cache);
    bool ready = call_run(&first, "base");
    shell("rm -rf %s", cache);
    assert_true(ready);
    assert_holds(&first, "one");
}

TEST(deleting_the_cache_costs_nothing)
{
    ensure(&first, "base");
    shell("rm -rf cache");
    ensure(&second, "base");
    ensure(&third, first.digest);
    assert_holds(&third, "one");
    assert_builds(1);
}

TEST(a_new_recipe_moves_the_tag_and_keeps_the_old_image)
{
    ensure(&first, "base");
    rig_recipe("two", "");
    ensure(&second, "base");
    assert_holds(&second, "two");
    assert_entries(2);
    rig_recipe("three", "");
    ensure(&second, "base");
    assert_entries(2);
    ensure(&third, first.digest);
    assert_holds(&third, "one");

    err_t err;
    autojson json_t *index = json_read_file("state/images/index.json", MIB, &err);
    const json_t *manifests = json_object_get(index, "manifests");
    assert_int_equal(json_array_size(manifests), 3);
    assert_string_equal(json_get_string(json_array_get(manifests, 2), "digest"), second.digest);
    shell("test $(grep -c ref.name state/images/index.json) = 1");
}

TEST(the_sweep_spares_what_is_locked_or_foreign)
{
    ensure(&first, "base");
    autostrv strv_t names = {0};
    err_t err;
    assert_true(dir_list("cache/base", &names, &err));
    autofree char *lock_path = xasprintf("cache/base/%s.lock", names.items[0]);
    autoclose int lock = file_lock(lock_path, false, &err);
    shell("touch -d '8 days ago' cache/base/*/; touch cache/base/notes.txt");
    rig_recipe("two", "");
    ensure(&second, "base");
    assert_entries(2);

    fd_close(&lock);
    shell("rm state/images/tags/base.json");
    ensure(&second, "base");
    shell("test -e cache/base/notes.txt; test $(ls cache/base | wc -l) = 4");
}

TEST(askers_share_a_build_that_outlives_the_first)
{
    rig_recipe("one", HOLD);
    call_begin(&first, "base");
    call_await_progress(&first, "held");
    call_begin(&second, "base");
    call_await_progress(&second, "held");
    ask_cancel(&first.ask);
    // Its answer also shows that the store has taken the cancel.
    assert_false(call_run(&third, "other"));
    shell("touch gate");
    assert_true(call_end(&second));
    assert_builds(1);
}

TEST(a_build_ends_with_its_last_asker)
{
    rig_recipe("one", HOLD);
    call_begin(&first, "base");
    call_await_progress(&first, "held");
    ask_cancel(&first.ask);
    shell_eventually("! kill -0 $(cat builds) && " NO_DRAFTS);
    shell("test ! -e state/images");
}

TEST(a_cancel_does_not_fail_whoever_asks_next)
{
    rig_recipe("one", HOLD);
    call_begin(&first, "base");
    call_await_progress(&first, "held");
    ask_cancel(&first.ask);
    call_begin(&second, "base");
    shell_eventually("test $(wc -l <builds) = 2");
    shell("touch gate");
    assert_true(call_end(&second));
}

TEST(shutting_down_ends_a_build)
{
    rig_recipe("one", HOLD);
    call_begin(&first, "base");
    call_await_progress(&first, "held");
    rig_stop_store();
    shell("if kill -0 $(cat builds); then exit 1; fi; " NO_DRAFTS);
}

TEST(a_wait_for_another_server_can_be_cancelled)
{
    ensure(&first, "base");
    shell("rm -rf state/images; ln -s cache/base/*.lock held");
    err_t err;
    autoclose int lock = file_lock("held", false, &err);
    call_begin(&first, "base");
    call_await_progress(&first, "Waiting for another process");
    rig_stop_store();

    rig_start_store("state", "cache");
    call_begin(&second, "base");
    call_await_progress(&second, "Waiting for another process");
    fd_close(&lock);
    assert_true(call_end(&second));
    assert_builds(1);
}

TEST(a_failed_build_says_why_and_is_tried_again)
{
    rig_recipe("one", "echo part >\"$1/vmlinux\"; test -e gate || { echo no mirror; exit 3; }");
    assert_false(call_run(&first, "base"));
    assert_int_equal(first.err.code, ERR_BACKEND_ERROR);
    assert_contains(first.err.text, "recipe failed with status 3: no mirror");
    assert_contains(first.err.text, ".log)");
    shell("grep 'no mirror' cache/base/*.log; touch gate; " NO_DRAFTS);
    ensure(&first, "base");

    rig_recipe("two", "exit 0");
    assert_false(call_run(&second, "base"));
    assert_contains(second.err.text, "rootfs.erofs: No such file");
    assert_contains(second.err.text, first.digest);
}

TEST(the_9p_kernel_is_built_apart_from_base_and_only_when_asked_for)
{
    rig_recipe("one", "");
    ensure(&first, "base");
    shell("test ! -e kernels");
    for (int i = 0; i < 2; i++)
        assert_true(call_for_kernel(&second));
    assert_holds(&second, "one");
    assert_contains(second.kernel, "cache/base/9p-built-");
    shell("test $(wc -l <kernels) = 1");
    assert_entries(2);
}

TEST(an_old_9p_kernel_stands_in_until_a_new_one_can_be_had)
{
    rig_recipe("one", "exit 3");
    assert_false(call_for_kernel(&first));
    assert_contains(first.err.text, "cannot build the 9P kernel");
    rig_recipe("two", "");
    assert_true(call_for_kernel(&first));

    shell("touch -d '1 year ago' cache/base/*/");
    rig_recipe("three", "test -e gate || exit 3");
    assert_true(call_for_kernel(&second));
    assert_holds(&second, "two");
    assert_contains(second.progress, "Using the earlier one");

    shell("touch gate; touch -d '1 year ago' cache/base/*/");
    assert_true(call_for_kernel(&second));
    assert_holds(&second, "three");
    assert_entries(1);
}

TEST(a_recipe_that_changes_during_its_build_is_not_cached)
{
    rig_recipe("one", HOLD);
    call_begin(&first, "base");
    call_await_progress(&first, "held");
    rig_recipe("two", "");
    shell("touch gate");
    assert_false(call_end(&first));
    assert_contains(first.err.text, "changed while");
}

TEST(leftovers_of_a_crash_are_cleared)
{
    ensure(&first, "base");
    shell("for e in cache/base/*/; do mv $e ${e%%/}.AbCdEf; done; rm state/images/tags/base.json\n"
          "touch state/images/blobs/sha256/half.tmp state/images/index.json.AbCdEf.tmp");
    rig_recipe("two", "");
    ensure(&first, "base");
    shell("test -z \"$(find state -name '*.tmp')\"; " NO_DRAFTS);
}

TEST(a_damaged_image_is_restored_from_the_cache)
{
    ensure(&first, "base");
    shell("rm -f '%s' '%s'; echo x >'%s'", first.kernel, first.lower, first.lower);
    ensure(&second, first.digest);
    assert_contains(second.progress, "has 2 bytes instead of 17");
    assert_holds(&second, "one");

    shell("cd state/images/blobs/sha256; rm -f %s; echo {} >%s", first.digest + 7,
          first.digest + 7);
    ensure(&second, first.digest);
    shell("rm -rf state/images");
    ensure(&second, first.digest);
    shell("echo { >state/images/tags/base.json");
    ensure(&second, "base");
    assert_builds(1);
}

TEST(damage_that_the_cache_shares_is_an_error_but_base_is_rebuilt)
{
    rig_recipe("build $$", "");
    ensure(&first, "base");
    shell("chmod u+w '%s'; truncate -s 3 '%s'", first.lower, first.lower);
    assert_false(call_run(&second, first.digest));
    assert_contains(second.err.text, "the root filesystem of image sha256:");
    assert_contains(second.err.text, first.lower);
    ensure(&second, "base");
    assert_string_not_equal(second.digest, first.digest);
}

TEST(an_unknown_image_names_those_that_exist)
{
    ensure(&first, "base");
    shell("cp state/images/tags/base.json state/images/tags/mine.json");
    ensure(&second, "mine");
    assert_string_equal(second.digest, first.digest);
    const char *const refs[] = {"bsae", "", "../tags/base", "sha256:../../index.json", "a/b:1"};
    for (size_t i = 0; i < ARRAY_LEN(refs); i++) {
        assert_false(call_run(&second, refs[i]));
        assert_int_equal(second.err.code, ERR_UNKNOWN_IMAGE);
        assert_contains(second.err.text, "this server has: base, mine");
    }
    autofree char *absent = xasprintf("sha256:%064d", 0);
    assert_false(call_run(&second, absent));
    assert_int_equal(second.err.code, ERR_UNKNOWN_IMAGE);
}

TEST(a_prebuilt_image_is_followed_but_never_shared)
{
    rig_stop_store();
    setenv("SHED_BASE_IMAGE_DIR", "brought", 1);
    rig_start_store("state", "cache");
    assert_false(call_run(&first, "base"));
    assert_contains(first.err.text, "SHED_BASE_IMAGE_DIR must name a folder with");

    shell("mkdir brought; ./recipe brought; rm builds");
    ensure(&first, "base");
    ensure(&second, "base");
    assert_string_equal(second.progress, "");
    rig_recipe("newer", "");
    shell("./recipe brought; rm builds");
    ensure(&second, "base");
    assert_holds(&second, "newer");
    assert_holds(&first, "one");
    assert_builds(0);
}

#define RIGGED(test) cmocka_unit_test_setup_teardown(test, rig_start, rig_end)

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIGGED(base_is_built_once_into_an_oci_layout),
        RIGGED(another_server_reuses_the_cache),
        RIGGED(a_cache_on_another_filesystem_is_copied_from),
        RIGGED(deleting_the_cache_costs_nothing),
        RIGGED(a_new_recipe_moves_the_tag_and_keeps_the_old_image),
        RIGGED(the_sweep_spares_what_is_locked_or_foreign),
        RIGGED(askers_share_a_build_that_outlives_the_first),
        RIGGED(a_build_ends_with_its_last_asker),
        RIGGED(a_cancel_does_not_fail_whoever_asks_next),
        RIGGED(shutting_down_ends_a_build),
        RIGGED(a_wait_for_another_server_can_be_cancelled),
        RIGGED(a_failed_build_says_why_and_is_tried_again),
        RIGGED(the_9p_kernel_is_built_apart_from_base_and_only_when_asked_for),
        RIGGED(an_old_9p_kernel_stands_in_until_a_new_one_can_be_had),
        RIGGED(a_recipe_that_changes_during_its_build_is_not_cached),
        RIGGED(leftovers_of_a_crash_are_cleared),
        RIGGED(a_damaged_image_is_restored_from_the_cache),
        RIGGED(damage_that_the_cache_shares_is_an_error_but_base_is_rebuilt),
        RIGGED(an_unknown_image_names_those_that_exist),
        RIGGED(a_prebuilt_image_is_followed_but_never_shared),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
