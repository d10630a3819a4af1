// The command-line parser and its help.
#include "base/args.h"
#include "tests/unit/unit.h"

static bool run_add(const args_t *args, UNUSED err_t *err)
{
    *(int *)args->context += 1;
    return true;
}

static const args_command_t add = {
    .name = "add",
    .alias = "new",
    .operands = "HOST [LABEL]",
    .summary = "Add one",
    .flags = ARGS_FLAGS({"port", 'p', "PORT", "Its port"}, {"tag", 't', "TAG", "A tag"},
                        {"legacy", 0, NULL, NULL}),
    .examples = "tool peer add a\ntool peer add b",
    .run = run_add,
};
static const args_command_t peer = {
    .name = "peer", .summary = "Manage peers", .commands = ARGS_COMMANDS(&add)};
static const args_command_t exec = {
    .name = "exec", .summary = "Run", .operands = "SHED COMMAND...", .verbatim_tail = true};
static const args_command_t tool = {
    .name = "tool",
    .flags = ARGS_FLAGS({"verbose", 'v', NULL, "More"}, {"json", 0, NULL, "JSON"},
                        {"server", 's', "NAME", "Where"}),
    .commands = ARGS_COMMANDS(&peer, &exec),
};

static err_t err;

static bool parse(args_t *args, const char *const *words)
{
    int count = 0;
    while (words[count])
        count++;
    return args_parse(args, &tool, count, (char *const *)words, &err);
}

#define PARSE(args, ...) parse(args, STRINGS("tool", __VA_ARGS__))

static void assert_operands(const args_t *args, const char *expected)
{
    autofree char *joined = strv_join(&args->operands, "|");
    assert_string_equal(joined, expected);
}

TEST(global_flags_go_anywhere)
{
    autoargs args_t args = {0};
    assert_true(PARSE(&args, "-v", "peer", "--server", "a", "new", "host", "-vv", "--json"));
    assert_ptr_equal(args.path[args.depth - 1], &add);
    assert_int_equal(args_count(&args, "verbose"), 3);
    assert_int_equal(args_count(&args, "json"), 1);
    assert_string_equal(args_value(&args, "server"), "a");
    assert_null(args_value(&args, "port"));
    assert_operands(&args, "host");
    assert_null(args_operand(&args, 1));
}

TEST(values_attach_in_every_usual_way_and_repeat)
{
    autoargs args_t args = {0};
    assert_true(PARSE(&args, "peer", "add", "h", "--tag=a=b", "-tc", "-t=d", "-vt", "e", "--tag",
                      "--json", "--tag="));
    autostrv strv_t tags = {0};
    args_values(&args, "tag", &tags);
    autofree char *joined = strv_join(&tags, "|");
    assert_string_equal(joined, "a=b|c|d|e|--json|");
    assert_string_equal(args_value(&args, "tag"), "");
    assert_int_equal(args_count(&args, "json"), 0);
}

TEST(a_switch_can_be_turned_off)
{
    autoargs args_t args = {0};
    assert_true(PARSE(&args, "--json", "--json=false", "--verbose=true"));
    assert_int_equal(args_count(&args, "json"), 0);
    assert_int_equal(args_count(&args, "verbose"), 1);
}

TEST(two_dashes_end_the_flags)
{
    autoargs args_t args = {0};
    assert_true(PARSE(&args, "peer", "add", "-", "--", "--json"));
    assert_operands(&args, "-|--json");
    assert_int_equal(args_count(&args, "json"), 0);
}

TEST(a_verbatim_tail_keeps_flags_dashes_and_empty_words)
{
    autoargs args_t args = {0};
    assert_true(PARSE(&args, "exec", "web", "-v", "git", "-v", "--", "", "--help"));
    assert_operands(&args, "web|git|-v|--||--help");
    assert_int_equal(args_count(&args, "verbose"), 1);
    assert_false(args.help);

    autoargs args_t dashed = {0};
    assert_true(PARSE(&dashed, "exec", "web", "--", "-odd", "--"));
    assert_operands(&dashed, "web|-odd|--");
}

static void assert_mistake(const char *const *words, const char *expected)
{
    autoargs args_t args = {0};
    assert_false(parse(&args, words));
    assert_contains(err.text, expected);
}

TEST(mistakes_are_named)
{
    assert_mistake(STRINGS("tool", "pear"), "unknown command 'pear'; did you mean 'peer'?");
    assert_mistake(STRINGS("tool", "zzzzzz"), "unknown command 'zzzzzz'\nRun 'tool --help'");
    assert_mistake(STRINGS("tool", "peer", "add", "h", "--prot=1"), "did you mean '--port'?");
    assert_mistake(STRINGS("tool", "peer", "add", "h", "-vx"), "unknown flag '-vx'");
    assert_mistake(STRINGS("tool", "peer", "add", "h", "-p"), "--port needs a value");
    assert_mistake(STRINGS("tool", "--json=maybe"), "--json takes no value");
    assert_mistake(STRINGS("tool", "peer", "add"), "missing HOST\nUsage: tool peer add HOST");
    assert_mistake(STRINGS("tool", "exec", "web", "--"), "missing COMMAND\n");
    assert_mistake(STRINGS("tool", "peer", "add", "a", "b", "c"), "unexpected argument 'c'");
}

TEST(flags_after_a_mistake_are_still_read)
{
    autoargs args_t args = {0};
    assert_false(PARSE(&args, "bogus", "--what", "--json"));
    assert_contains(err.text, "unknown command 'bogus'");
    assert_int_equal(args_count(&args, "json"), 1);
}

TEST(numbers_are_checked)
{
    autoargs args_t args = {0};
    int64_t port = 7;
    assert_true(PARSE(&args, "peer", "add", "h", "-p", "80"));
    assert_true(args_int(&args, "tag", 1, 99, &port, &err));
    assert_int_equal(port, 7);
    assert_true(args_int(&args, "port", 1, 99, &port, &err));
    assert_int_equal(port, 80);
    assert_false(args_int(&args, "port", 1, 79, &port, &err));
    assert_string_equal(err.text, "--port must be a whole number from 1 to 79, not '80'");
}

TEST(help_comes_from_the_table)
{
    autoargs args_t args = {0};
    assert_true(PARSE(&args, "help", "peer", "add"));
    assert_true(args.help);
    autofree char *page = args_help(&args);
    assert_string_equal(page, "Add one\n\n"
                              "Usage: tool peer add HOST [LABEL] [flags]\n"
                              "Alias: new\n\n"
                              "Flags:\n"
                              "  -p, --port PORT  Its port\n"
                              "  -t, --tag TAG    A tag\n\n"
                              "Global flags:\n"
                              "  -v, --verbose      More\n"
                              "      --json         JSON\n"
                              "  -s, --server NAME  Where\n"
                              "  -h, --help         Show this help\n\n"
                              "Examples:\n"
                              "  tool peer add a\n"
                              "  tool peer add b\n");

    autoargs args_t group = {0};
    assert_true(PARSE(&group, "peer", "-h"));
    autofree char *group_page = args_help(&group);
    assert_contains(group_page, "Commands:\n  add, new  Add one\n");
}

TEST(the_handler_runs_unless_help_is_wanted)
{
    int runs = 0;
    autoargs args_t args = {.context = &runs};
    autoargs args_t helped = {.context = &runs};
    assert_true(PARSE(&args, "peer", "add", "h") && args_run(&args, &err));
    assert_true(PARSE(&helped, "peer", "add", "h", "--help") && args_run(&helped, &err));
    assert_int_equal(runs, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(global_flags_go_anywhere),
        cmocka_unit_test(values_attach_in_every_usual_way_and_repeat),
        cmocka_unit_test(a_switch_can_be_turned_off),
        cmocka_unit_test(two_dashes_end_the_flags),
        cmocka_unit_test(a_verbatim_tail_keeps_flags_dashes_and_empty_words),
        cmocka_unit_test(mistakes_are_named),
        cmocka_unit_test(flags_after_a_mistake_are_still_read),
        cmocka_unit_test(numbers_are_checked),
        cmocka_unit_test(help_comes_from_the_table),
        cmocka_unit_test(the_handler_runs_unless_help_is_wanted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
