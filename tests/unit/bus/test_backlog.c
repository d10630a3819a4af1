#include "tests/unit/unit.h"

#include "actors/bus/backlog.h"

static void push(backlog_t *backlog, const char *shed, int number, size_t length)
{
    msg_bus_message_t *message = xcalloc(1, sizeof *message);
    *message = (msg_bus_message_t){.head = {MSG_bus_message},
                                   .shed = xstrdup(shed),
                                   .id = xasprintf("%s%d", shed, number),
                                   .envelope = {xstrdup(""), length}};
    backlog_push(backlog, &(msg_t *){&message->head});
}

static void assert_gives(backlog_t *backlog, msg_t *(*pop)(backlog_t *), const char *expected)
{
    autobuf buf_t ids = {0};
    for (msg_t *msg; (msg = pop(backlog)); msg_destroy(&msg))
        buf_puts(&ids, MSG_AS(bus_message, msg)->id);
    assert_string_equal(buf_data(&ids), expected);
}

TEST(sheds_take_turns_and_keep_their_order)
{
    backlog_t *backlog = backlog_new();
    for (int i = 1; i <= 4; i++)
        push(backlog, "a", i, 10);
    push(backlog, "b", 1, 10);
    push(backlog, "b", 2, 10);
    assert_gives(backlog, backlog_pop_excess, "");
    assert_gives(backlog, backlog_pop, "a1b1a2b2a3a4");
    backlog_destroy(&backlog);
}

TEST(a_shed_past_its_bound_loses_its_newest)
{
    backlog_t *backlog = backlog_new();
    for (int i = 1; i <= 4; i++)
        push(backlog, "a", i, BACKLOG_SHED_MAX / 3);
    push(backlog, "b", 1, 10);
    assert_gives(backlog, backlog_pop_excess, "a4a3");
    assert_gives(backlog, backlog_pop, "a1b1a2");
    backlog_destroy(&backlog);
}

TEST(past_the_common_bound_the_longest_queue_pays)
{
    backlog_t *backlog = backlog_new();
    for (const char *const *shed = (const char *const[]){"a", "b", "c", "d", "e", NULL}; *shed;
         shed++)
        push(backlog, *shed, 1, 6 * MIB);
    push(backlog, "c", 2, MIB);
    assert_gives(backlog, backlog_pop_excess, "");
    push(backlog, "f", 1, MIB);
    assert_gives(backlog, backlog_pop_excess, "c2");
    backlog_destroy(&backlog);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sheds_take_turns_and_keep_their_order),
        cmocka_unit_test(a_shed_past_its_bound_loses_its_newest),
        cmocka_unit_test(past_the_common_bound_the_longest_queue_pays),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
