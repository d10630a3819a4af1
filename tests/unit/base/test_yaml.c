#include <errno.h>

#include "base/buf.h"
#include "base/yaml.h"
#include "tests/unit/unit.h"

static yaml_value_t *parse(const char *text)
{
    err_t err;
    yaml_value_t *root = yaml_parse("f", text, strlen(text), &err);
    if (!root)
        fail_msg("%s", err.text);
    return root;
}

static void check_refused(const char *text, const char *message)
{
    err_t err;
    autoyaml yaml_value_t *root = yaml_parse("f", text, strlen(text), &err);
    if (root)
        fail_msg("accepted: %s", text);
    assert_contains(err.text, message);
    assert_null(strstr(err.text, "hunter2"));
}

TEST(values_know_their_place)
{
    autoyaml yaml_value_t *root = parse("# note\nouter:\n  list:\n    - a\n    - {inner: 'b'}\n");
    const yaml_value_t *list = yaml_get(yaml_get(root, "outer"), "list");
    assert_int_equal(list->count, 2);
    const yaml_value_t *inner = yaml_get(list->items[1], "inner");
    assert_string_equal(inner->text, "b");
    autofree char *where = yaml_where(inner);
    assert_string_equal(where, "f:5: outer.list[1].inner");
    assert_null(yaml_get(yaml_get(root, "missing"), "deeper"));
}

TEST(only_a_plain_null_is_null)
{
    autoyaml yaml_value_t *root = parse("a:\nb: ~\nc: null\nd: 'null'\ne: !!str ~\nnull: ''\n");
    for (size_t i = 0; i < 6; i++)
        assert_int_equal(yaml_is_set(root->items[i]), i >= 3);
    assert_non_null(yaml_get(root, "null"));
}

TEST(harmless_oddities_read_as_a_clean_file)
{
    const char *const files[] = {
        "---\na: x\n...\n",    "a: x\n---\n# end\n", "---\n---\na: x",  "a:\tx\t\n",
        "\t\na: x\n\t# c\n\t", "  a: x  \n",         "a: x # \u00A0\n", "\uFEFFa: x\r\n",
    };
    for (size_t i = 0; i < ARRAY_LEN(files); i++) {
        autoyaml yaml_value_t *root = parse(files[i]);
        assert_int_equal(root->count, 1);
        assert_string_equal(yaml_get(root, "a")->text, "x");
    }
    autoyaml yaml_value_t *empty = parse("# nothing\n");
    assert_false(yaml_is_set(empty));
    autoyaml yaml_value_t *kept = parse("a: |\n  x\n  \t# y\nb: \"\u00A0\"\n");
    assert_string_equal(yaml_get(kept, "a")->text, "x\n\t# y\n");
    assert_string_equal(yaml_get(kept, "b")->text, "\u00A0");
}

TEST(own_keys_win_a_merge_and_then_the_first_source)
{
    autoyaml yaml_value_t *root = parse("x: &x {a: 1, b: 1}\ny: &y {b: 2, c: 2}\n"
                                        "z: {<<: [*x, *y], a: 3}\nw: *x\nq: {'<<': 4}\n");
    const yaml_value_t *merged = yaml_get(root, "z");
    assert_int_equal(merged->count, 3);
    assert_string_equal(yaml_get(merged, "a")->text, "3");
    assert_string_equal(yaml_get(merged, "b")->text, "1");
    assert_string_equal(yaml_get(merged, "c")->text, "2");
    assert_string_equal(yaml_get(yaml_get(root, "w"), "a")->text, "1");
    assert_string_equal(yaml_get(yaml_get(root, "q"), "<<")->text, "4");
}

TEST(mistakes_are_explained_without_the_value)
{
    const char *const cases[][2] = {
        {"s:\n  a: hunter2\n  a: hunter2\n", "f:3: s.a: this key is already set on line 2"},
        {"a: 1\n---\nb: hunter2\n", "f:2: a second YAML document"},
        {"a:\n\tb: hunter2\n", "f:2: this line is indented with a tab"},
        {"a:\n  b: 1\n\tc: hunter2\n", "f:3: this line is indented with a tab"},
        {"a:\n\u00A0\u00A0b: hunter2\n", "f:2: this line has a non-breaking"},
        {"a: 1\nb:\u00A0hunter2\nc: 2\n", "f:2: this line has a non-breaking"},
        {"b:\u00A0hunter2\nc: 2\n", "f:1: this line has a non-breaking"},
        {"a: hunter2\u00A0\n", "f:1: this line has a non-breaking"},
        {"a: \u201Chunter2\u201D\n", "f:1: this line has curly quotes"},
        {"a: 1\nb:hunter2\nc: 2\n", "f:2: expected 'key: value'"},
        {"a: {b:hunter2}\n", "f:1: expected 'key: value'"},
        {"a: \"hunter2\\0\"\n", "f:1: a value cannot hold a NUL"},
        {"a: 1\nb: hunter2\x1b\n", "f:2: this line has a control character"},
        {"a: *hunter2\n", "f:1: this alias has no anchor"},
        {"a: *\n", "f:1: a value that begins with '*'"},
        {"a: @hunter2\n", "f:1: a value that begins with '@'"},
        {"```yaml\na: 1\n```\n", "f:1: this line is a Markdown code fence"},
        {"a: !hunter2\n", "f:1: a value that begins with '!'"},
        {"a: &x [*x]\n", "f:1: this alias is inside"},
        {"a: {{hunter2}}\n", "f:1: a key must be text"},
        {"a:\n  <<: hunter2\n", "f:2: a.<<: only a map"},
        {"a: 'hunter2\nb: 1\n", "f:1: this line opens a quote that is never closed"},
        {"a: [hunter2,\n  b\n", "that begins on line 1"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++)
        check_refused(cases[i][0], cases[i][1]);
}

// Each line holds `width` aliases of the line above.
static char *alias_tower(const char *seed, int height, int width)
{
    buf_t text = {0};
    buf_printf(&text, "a0: &a0 %s\n", seed);
    for (int level = 1; level <= height; level++) {
        buf_printf(&text, "a%d: &a%d [", level, level);
        for (int i = 0; i < width; i++)
            buf_printf(&text, "*a%d,", level - 1);
        buf_puts(&text, "]\n");
    }
    return buf_take(&text);
}

TEST(size_depth_and_aliases_are_bounded)
{
    autofree char *long_word = xasprintf("%0100000d", 1);
    autofree char *many = alias_tower("x", 30, 9), *large = alias_tower(long_word, 3, 9);
    autofree char *deep = alias_tower("x", 70, 1), *brackets = xcalloc(YAML_FILE_MAX + 2, 1);
    check_refused(many, "over the limit");
    check_refused(large, "over the limit");
    check_refused(deep, "more than 64 levels");
    check_refused(memset(brackets, '[', YAML_FILE_MAX), "more than 64 levels");
    check_refused(memset(brackets, ' ', YAML_FILE_MAX + 1), "larger than the limit");
}

TEST(getters_convert_or_name_the_key)
{
    autoyaml yaml_value_t *root =
        parse("n: '42'\nb: Yes\nd: 1m\ns: 2K\nl: [a, b]\nt: hunter2\nz: 010\nu:\n");
    const yaml_value_t *text = yaml_get(root, "t");
    err_t err;
    int number = 7;
    bool flag = false;
    int64_t amount;
    autostrv strv_t list = {0};
    assert_true(yaml_as_int(yaml_get(root, "u"), 0, 9, &number, &err) && number == 7);
    assert_true(yaml_as_int(yaml_get(root, "n"), 0, 99, &number, &err) && number == 42);
    assert_true(yaml_as_bool(yaml_get(root, "b"), &flag, &err) && flag);
    assert_true(yaml_as_duration(yaml_get(root, "d"), 0, 60000, &amount, &err) && amount == 60000);
    assert_true(yaml_as_size(yaml_get(root, "s"), 0, 2048, &amount, &err) && amount == 2048);
    assert_true(yaml_as_strings(yaml_get(root, "l"), &list, &err) && list.count == 2);

    assert_false(yaml_as_int(text, 1, 9, &number, &err));
    assert_string_equal(err.text, "f:6: t: must be a whole number from 1 to 9");
    assert_false(yaml_as_choice(text, STRINGS("x", "y"), &number, &err));
    assert_string_equal(err.text, "f:6: t: must be one of: x, y");
    assert_false(yaml_as_strings(text, &list, &err));
    assert_string_equal(err.text, "f:6: t: expected a list, but found a single value");
    assert_false(yaml_as_duration(yaml_get(root, "d"), 1000, 2000, &amount, &err));
    assert_string_equal(err.text, "f:3: d: must be from 1s to 2s");
    assert_false(yaml_as_int(yaml_get(root, "z"), 0, 99, &number, &err));
    assert_contains(err.text, "octal");
}

TEST(a_missing_file_is_told_apart)
{
    err_t err;
    autofree char *path = unit_path("missing");
    assert_null(yaml_load(path, &err));
    assert_int_equal(errno, ENOENT);
}

static void visit(const yaml_value_t *value)
{
    autofree char *where = yaml_where(value);
    assert_true(str_starts(where, "f:"));
    for (size_t i = 0; i < value->count; i++) {
        assert_int_equal(value->items[i]->key != NULL, value->kind == YAML_MAP);
        visit(value->items[i]);
    }
}

TEST(any_tokens_give_a_tree_or_an_error)
{
    const char *const tokens[] = {"a",  "b: ",     "\n", "\n  ",   "- ",  "[",    "]",
                                  "{",  "}",       ", ", "&x ",    "*x ", "<<: ", "? ",
                                  ": ", "\n---\n", "\t", "\u00A0", "'",   "|"};
    uint32_t seed = 3;
    for (int round = 0; round < 20000; round++) {
        autobuf buf_t text = {0};
        for (uint32_t left = unit_random(&seed) % 12; left > 0; left--)
            buf_puts(&text, tokens[unit_random(&seed) % ARRAY_LEN(tokens)]);
        err_t err;
        autoyaml yaml_value_t *root = yaml_parse("f", buf_data(&text), buf_len(&text), &err);
        if (root)
            visit(root);
        else
            assert_true(str_starts(err.text, "f:"));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(values_know_their_place),
        cmocka_unit_test(only_a_plain_null_is_null),
        cmocka_unit_test(harmless_oddities_read_as_a_clean_file),
        cmocka_unit_test(own_keys_win_a_merge_and_then_the_first_source),
        cmocka_unit_test(mistakes_are_explained_without_the_value),
        cmocka_unit_test(size_depth_and_aliases_are_bounded),
        cmocka_unit_test(getters_convert_or_name_the_key),
        cmocka_unit_test(a_missing_file_is_told_apart),
        cmocka_unit_test(any_tokens_give_a_tree_or_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
