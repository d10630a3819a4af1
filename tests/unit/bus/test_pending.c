#include "actors/bus/pending.h"
#include "tests/unit/unit.h"

#define KEY(shed, id) ((pending_key_t){"ns", shed, id})

static void add(pending_t *pending, const char *shed, const char *id, size_t size, int64_t now_ms)
{
    autofree char *envelope = xcalloc(size + 1, 1);
    msg_t *request =
        MSG(bus_message, .shed = shed, .namespace = "ns", .id = id, .envelope = {envelope, size});
    pending_add(pending, MSG_AS(bus_message, request), now_ms);
}

static void note(void *story, msg_t **copy)
{
    buf_printf(story, "%s ", MSG_AS(bus_message, *copy)->id);
    msg_destroy(copy);
}

static void assert_replay(pending_t *pending, int64_t now_ms, const char *expected)
{
    autobuf buf_t story = {0};
    pending_replay(pending, "other", now_ms, note, &story);
    pending_replay(pending, "ns", now_ms, note, &story);
    assert_string_equal(buf_data(&story), expected);
}

TEST(only_a_final_answer_uses_a_request_up)
{
    pending_t *pending = pending_new();
    add(pending, "web", "a b", 1, 0);
    assert_false(pending_claim(pending, KEY("web a", "b"), true, 0));
    assert_false(pending_claim(pending, KEY("web", NULL), true, 0));
    assert_true(pending_claim(pending, KEY("web", "a b"), false, 0));
    assert_true(pending_claim(pending, KEY("web", "a b"), true, 0));
    assert_false(pending_claim(pending, KEY("web", "a b"), false, 0));
    assert_replay(pending, 0, "");
    pending_release(pending, KEY("web", "a b"));
    assert_replay(pending, 0, "a b ");
    pending_destroy(&pending);
}

TEST(requests_come_oldest_first_for_an_hour)
{
    pending_t *pending = pending_new();
    add(pending, "web", "a", 1, 0);
    add(pending, "db", "b", 1, 1);
    add(pending, "web", "c", 1, 2);
    add(pending, "web", "a", 1, 3);
    assert_replay(pending, PENDING_LIFE_MS - 1, "a b c ");
    assert_false(pending_claim(pending, KEY("web", "a"), true, PENDING_LIFE_MS));
    assert_replay(pending, PENDING_LIFE_MS, "b c ");
    pending_destroy(&pending);
}

TEST(a_flood_costs_only_its_own_shed)
{
    pending_t *pending = pending_new();
    add(pending, "calm", "kept", 1, 0);
    for (const char *const *id = (const char *const[]){"1", "2", "3", "4", NULL}; *id; id++)
        add(pending, "loud", *id, PENDING_SHED_MAX / 3, 0);
    assert_replay(pending, 0, "kept 3 4 ");
    pending_destroy(&pending);
}

TEST(a_request_that_nobody_waits_for_is_not_sent_again)
{
    pending_t *pending = pending_new();
    add(pending, "web", "answered", 1, 0);
    add(pending, "web", "waiting", 1, 0);
    add(pending, "db", "cut", 1, 0);
    pending_acknowledge(pending, KEY("web", "answered"));
    pending_orphan(pending, "db");
    pending_orphan(pending, "unknown");
    assert_replay(pending, 0, "waiting ");
    assert_true(pending_claim(pending, KEY("web", "answered"), true, 0));
    assert_true(pending_is_orphan(pending, KEY("db", "cut")));
    add(pending, "db", "cut", 1, 0);
    assert_false(pending_is_orphan(pending, KEY("db", "cut")));
    assert_replay(pending, 0, "waiting cut ");
    pending_destroy(&pending);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_final_answer_uses_a_request_up),
        cmocka_unit_test(requests_come_oldest_first_for_an_hour),
        cmocka_unit_test(a_flood_costs_only_its_own_shed),
        cmocka_unit_test(a_request_that_nobody_waits_for_is_not_sent_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
