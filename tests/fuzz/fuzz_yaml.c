// Text files in any encoding, and the tree that a YAML file becomes.
#include <iconv.h>

#include "base/text.h"
#include "base/textfile.h"
#include "base/yaml.h"
#include "tests/fuzz/fuzz.h"

#define NAME "the.yaml"
#define BOM "\xEF\xBB\xBF"

// Aliases can make a small file stand for half a million values.
enum {
    VISITS_MAX = 2000
};

static void check_getters(const yaml_value_t *value)
{
    err_t err;
    int number = 5;
    int64_t amount = 5;
    autostrv strv_t strings = {0};
    CHECK(yaml_as_int(value, -9, 99, &number, &err) ? number >= -9 && number <= 99 : number == 5);
    CHECK(yaml_as_duration(value, 1, 1 << 30, &amount, &err) ? amount >= 1 : amount == 5);
    CHECK(!yaml_as_size(value, 1, 1 << 30, &amount, &err) || amount <= 1 << 30);
    if (!yaml_as_bool(value, &(bool){0}, &err) || !yaml_as_strings(value, &strings, &err))
        CHECK(str_starts(err.text, NAME ":"));
    yaml_warn_unknown(value, STRINGS("name", "list"), &strings);
}

static void check_value(const yaml_value_t *value, int depth, int *visits)
{
    CHECK(depth <= YAML_DEPTH_MAX && value->line > 0);
    CHECK((value->kind == YAML_SCALAR) == (value->text != NULL));
    CHECK(!value->text || utf8_valid(value->text, strlen(value->text)));
    for (size_t i = 0; i < value->count && ++*visits < VISITS_MAX; i++) {
        const yaml_value_t *item = value->items[i];
        CHECK(value->kind == YAML_LIST ? !item->key : yaml_get(value, item->key) == item);
        check_value(item, depth + 1, visits);
    }
}

static void check_tree(input_t input)
{
    err_t err;
    autoyaml yaml_value_t *root = yaml_parse(NAME, input.bytes, input.length, &err);
    if (!root) {
        check_error(&err);
        CHECK(str_starts(err.text, NAME ":"));
        return;
    }
    check_value(root, 0, &(int){0});
    check_getters(root->count ? root->items[root->count - 1] : root);
}

// The C library's converter is the second opinion.
static void convert(size_t encoding, const buf_t *text, buf_t *out)
{
    static const char *const names[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    static iconv_t converters[ARRAY_LEN(names)];
    encoding %= ARRAY_LEN(names);
    if (!converters[encoding])
        converters[encoding] = iconv_open(names[encoding], "UTF-8");
    size_t left = buf_len(text), room = 4 * left;
    char *from = (char *)buf_data(text), *start = buf_reserve(out, room), *to = start;
    CHECK(iconv(converters[encoding], &from, &left, &to, &room) == 0);
    buf_commit(out, (size_t)(to - start));
}

// Any text reads the same however it is saved.
static void check_encodings(input_t input)
{
    uint64_t choice = input_number(&input, 1);
    err_t err;
    autofree char *text = textfile_decode(NAME, input.bytes, input.length, &err);
    if (!text) {
        check_error(&err);
        return;
    }
    CHECK(utf8_valid(text, strlen(text)) && !strchr(text, '\r'));
    CHECK(!str_starts(text, BOM) && !strstr(text, "\n" BOM));
    bool marked = choice & 1 || (*text & 0x80);
    const char *line_end = choice & 2 ? "\r\n" : choice & 4 ? "\r" : "\n";
    autobuf buf_t edited = {0}, saved = {0};
    buf_puts(&edited, marked ? BOM : "");
    for (const char *at = text; *at; at++)
        buf_append(&edited, *at == '\n' ? line_end : at, *at == '\n' ? strlen(line_end) : 1);
    buf_puts(&edited, "\x1A"); // DOS's end of a file
    convert(choice >> 3, &edited, &saved);
    autofree char *again = textfile_decode(NAME, buf_data(&saved), buf_len(&saved), &err);
    CHECK(str_equal(text, again));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_tree,
     .seeds = SEEDS(BYTES("---\nbase: &b {name: 'x', list: [1, ~, \"\\u00e9\"]}\n# note\n"
                          "more:\n  <<: [*b]\n  text: |\n    a\n\t\n  <<: *b\nsize: 1.5 MiB\n"),
                    BYTES("- &a [x, x]\n- &b [*a, *a]\n- &c {? *a : *b}\n"),
                    BYTES(BOM "a: &n !!str null\r\n*n : {<<: {k: v}, k: w}\r\nt: 1h30m\r\n"),
                    BYTES("\xFF\xFEn\0:\0 \0o\0n\0\r\0\n\0"))},
    {.check = check_encodings,
     .seeds = SEEDS(BYTES("\x0b"
                          "a: caf\xC3\xA9 \xF0\x9F\x98\x80\r\n" BOM "b\r"),
                    BYTES("\x1c\xFE\xFF\0a\xD8\x3D\xDE\x00\0\n"),
                    BYTES("\x20"
                          "a\0\0\0\0\xF6\1\0\x1A\0\0\0"))},
    {0},
};

const char *const fuzz_words[] = {
    ": ",   "\n  ", "- ",          "<<: ",     "&a ",          "*a", "---\n",    "...\n", "!!str",
    "\n\t", "```",  "%YAML 1.1\n", "\xC2\xA0", "\xE2\x80\x9C", BOM,  "\xC2\x85", "\\0",   NULL};
