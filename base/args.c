#include "base/args.h"

#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/buf.h"
#include "base/log.h"
#include "base/text.h"

static const args_flag_t help_flag = {"help", 'h', NULL, "Show this help"};

typedef struct {
    args_t *args;
    char *const *next, *const *end; // the words not yet read
    bool flags_ended, failed;
    bool lost;                  // a command was unknown
    const args_flag_t *wanting; // the flag whose value the words ended before
    err_t *err;
} parser_t;

static const args_command_t *current(const args_t *args)
{
    return args->path[args->depth - 1];
}

// "shed server add"
static char *command_path(const args_t *args)
{
    autostrv strv_t words = {0};
    for (size_t i = 0; i < args->depth; i++)
        strv_add(&words, args->path[i]->name);
    return strv_join(&words, " ");
}

static char *usage_line(const args_t *args)
{
    autofree char *path = command_path(args);
    const args_command_t *command = current(args);
    const char *group = command->commands ? "COMMAND" : "";
    const char *operands = command->operands ? command->operands : group;
    if (command->verbatim_tail)
        return xasprintf("%s [flags] %s", path, operands);
    return xasprintf("%s %s%s[flags]", path, operands, *operands ? " " : "");
}

// Finds a flag by its name, or by its letter if `name` is NULL. The innermost command wins.
static const args_flag_t *find_flag(const args_t *args, const char *name, char letter)
{
    for (size_t i = args->depth; i-- > 0;) {
        for (const args_flag_t *flag = args->path[i]->flags; flag && flag->name; flag++) {
            if (name ? str_equal(name, flag->name) : letter == flag->letter)
                return flag;
        }
    }
    return (name ? str_equal(name, help_flag.name) : letter == help_flag.letter) ? &help_flag
                                                                                 : NULL;
}

static void operand_range(const args_command_t *command, size_t *least, size_t *most)
{
    *least = *most = 0;
    for (const char *word = command->operands; !str_empty(word);) {
        *least += *word != '[';
        *most += 1;
        word += strcspn(word, " ");
        word += strspn(word, " ");
    }
    if (command->operands && strstr(command->operands, "..."))
        *most = SIZE_MAX;
}

// Records the first mistake only; later ones are usually its echoes.
PRINTF_LIKE(2, 3) static void mistake(parser_t *parser, const char *format, ...)
{
    if (parser->failed)
        return;
    parser->failed = true;
    va_list arguments;
    va_start(arguments, format);
    autofree char *what = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *path = command_path(parser->args);
    err_set(parser->err, "%s\nRun '%s --help' for usage.", what, path);
}

static void unknown_word(parser_t *parser, const char *kind, const char *dashes, const char *word,
                         const strv_t *known)
{
    const char *nearest = text_nearest(word, strv_view(known));
    if (nearest)
        mistake(parser, "unknown %s '%s%s'; did you mean '%s%s'?", kind, dashes, word, dashes,
                nearest);
    else
        mistake(parser, "unknown %s '%s%s'", kind, dashes, word);
}

// `attached` is the value that came in the same word, or NULL.
static void use_flag(parser_t *parser, const args_flag_t *flag, const char *attached)
{
    args_t *args = parser->args;
    const char *value = attached;
    if (flag->value && !value) {
        if (parser->next == parser->end) {
            parser->wanting = flag;
            mistake(parser, "--%s needs a value: --%s %s", flag->name, flag->name, flag->value);
            return;
        }
        value = *parser->next++;
    } else if (!flag->value && str_equal(value, "true")) {
        value = NULL;
    } else if (!flag->value && value && !str_equal(value, "false")) {
        mistake(parser, "--%s takes no value", flag->name);
        return;
    }
    if (flag == &help_flag)
        args->help = !value;
    args->uses = xrealloc(args->uses, args->use_count + 1, sizeof *args->uses);
    args->uses[args->use_count++] = (args_use_t){flag, value};
}

static void read_long_flag(parser_t *parser, const char *word)
{
    const args_t *args = parser->args;
    size_t length = strcspn(word, "=");
    autofree char *name = xstrndup(word, length);
    const args_flag_t *flag = find_flag(args, name, 0);
    if (flag) {
        use_flag(parser, flag, word[length] ? word + length + 1 : NULL);
        return;
    }
    autostrv strv_t known = {0};
    for (size_t i = args->depth; i-- > 0;) {
        for (flag = args->path[i]->flags; flag && flag->name; flag++) {
            if (flag->help)
                strv_add(&known, flag->name);
        }
    }
    strv_add(&known, help_flag.name);
    unknown_word(parser, "flag", "--", name, &known);
}

// Reads "-vv", "-p8080" and "-p=8080".
static void read_letters(parser_t *parser, const char *word)
{
    for (const char *at = word; *at; at++) {
        const args_flag_t *flag = find_flag(parser->args, NULL, *at);
        if (!flag) {
            mistake(parser, "unknown flag '-%s'", word);
            return;
        }
        if (at[1] == '=' || (flag->value && at[1])) {
            use_flag(parser, flag, at + 1 + (at[1] == '='));
            return;
        }
        use_flag(parser, flag, NULL);
    }
}

static void read_command(parser_t *parser, const char *word)
{
    args_t *args = parser->args;
    autostrv strv_t known = {0};
    for (const args_command_t *const *child = current(args)->commands; *child; child++) {
        if (str_equal(word, (*child)->name) || str_equal(word, (*child)->alias)) {
            assert(args->depth < ARGS_DEPTH_MAX);
            args->path[args->depth++] = *child;
            return;
        }
        if ((*child)->summary)
            strv_add(&known, (*child)->name);
    }
    if (str_equal(word, "help")) {
        args->help = true;
    } else if (current(args)->operands) {
        strv_add(&args->operands, word);
    } else {
        parser->lost = true;
        unknown_word(parser, "command", "", word, &known);
    }
}

// Where either may come, `--` makes an operand of a word that is also a command.
static bool expects_command(const parser_t *parser)
{
    const args_command_t *command = current(parser->args);
    return command->commands && parser->args->operands.count == 0 &&
           !(parser->flags_ended && command->operands);
}

static void read_word(parser_t *parser, const char *word)
{
    args_t *args = parser->args;
    const args_command_t *command = current(args);
    if (!parser->flags_ended && word[0] == '-' && word[1]) {
        if (str_equal(word, "--"))
            parser->flags_ended = true;
        else if (word[1] == '-')
            read_long_flag(parser, word + 2);
        else
            read_letters(parser, word + 1);
    } else if (expects_command(parser)) {
        read_command(parser, word);
    } else {
        size_t least, most;
        operand_range(command, &least, &most);
        strv_add(&args->operands, word);
        if (command->verbatim_tail && args->operands.count >= least)
            parser->flags_ended = true;
    }
}

static void check_operands(parser_t *parser)
{
    const args_t *args = parser->args;
    size_t least, most;
    operand_range(current(args), &least, &most);
    autofree char *usage = usage_line(args);
    if (args->operands.count > most) {
        mistake(parser, "unexpected argument '%s'\nUsage: %s", args->operands.items[most], usage);
    } else if (args->operands.count < least) {
        const char *missing = current(args)->operands;
        for (size_t i = 0; i < args->operands.count; i++)
            missing += strcspn(missing, " ") + 1;
        mistake(parser, "missing %.*s\nUsage: %s", (int)strcspn(missing, " ."), missing, usage);
    }
}

bool args_parse(args_t *args, const args_command_t *root, int argc, char *const *argv, err_t *err)
{
    args->path[0] = root;
    args->depth = 1;
    parser_t parser = {.args = args, .next = argv + (argc > 0), .end = argv + argc, .err = err};
    while (parser.next < parser.end)
        read_word(&parser, *parser.next++);
    if (!args->help)
        check_operands(&parser);
    return !parser.failed;
}

// "SHED" of "[SHED]" or "SHED...", or NULL if there are not so many operands.
static char *operand_kind(const args_command_t *command, size_t index)
{
    const char *word = command->operands;
    for (; !str_empty(word) && index > 0; index--) {
        size_t length = strcspn(word, " ");
        if (memchr(word, '.', length))
            break;
        word += length + strspn(word + length, " ");
    }
    if (str_empty(word))
        return NULL;
    word += *word == '[';
    return xstrndup(word, strcspn(word, " ]."));
}

static void add_flag_choice(strv_t *choices, const args_flag_t *flag)
{
    if (!flag->help)
        return;
    strv_addf(choices, "--%s", flag->name);
    strv_add(choices, flag->help);
}

static void expect_flag(const args_t *args, args_next_t *next)
{
    const char *word = next->typed, *equals = strchr(word, '=');
    if (equals && str_starts(word, "--")) {
        autofree char *name = xstrndup(word + 2, (size_t)(equals - word) - 2);
        const args_flag_t *flag = find_flag(args, name, 0);
        free(next->lead);
        next->lead = xasprintf("--%s=", name);
        next->typed = equals + 1;
        next->kind = flag ? xstrdup(flag->value) : NULL;
        return;
    }
    for (size_t i = args->depth; i-- > 0;) {
        for (const args_flag_t *flag = args->path[i]->flags; flag && flag->name; flag++)
            add_flag_choice(&next->choices, flag);
    }
    add_flag_choice(&next->choices, &help_flag);
}

static void expect_command(const args_t *args, args_next_t *next)
{
    for (const args_command_t *const *child = current(args)->commands; *child; child++) {
        if ((*child)->summary)
            strv_extend(&next->choices, STRINGS((*child)->name, (*child)->summary));
    }
    if (args->depth == 1 && !args->help)
        strv_extend(&next->choices, STRINGS("help", "Explain a command"));
}

void args_parse_partial(args_t *args, const args_command_t *root, const strv_t *words,
                        args_next_t *next)
{
    assert(words->count > 0);
    args->path[0] = root;
    args->depth = 1;
    err_t ignored;
    char *const *last = words->items + words->count - 1;
    parser_t parser = {.args = args, .next = words->items, .end = last, .err = &ignored};
    while (parser.next < parser.end)
        read_word(&parser, *parser.next++);
    *next = (args_next_t){.lead = xstrdup(""), .typed = *last};
    if (parser.wanting) {
        next->kind = xstrdup(parser.wanting->value);
    } else if (!parser.flags_ended && **last == '-') {
        expect_flag(args, next);
    } else if (!parser.lost) {
        if (expects_command(&parser))
            expect_command(args, next);
        next->kind = args->help ? NULL : operand_kind(current(args), args->operands.count);
    }
}

void args_next_free(args_next_t *next)
{
    free_at(&next->lead);
    free_at(&next->kind);
    strv_free(&next->choices);
}

bool args_run(const args_t *args, err_t *err)
{
    if (!args->help && current(args)->run)
        return current(args)->run(args, err);
    autofree char *help = args_help(args);
    fputs(help, stdout);
    return true;
}

void args_free(args_t *args)
{
    strv_free(&args->operands);
    free_at(&args->uses);
    args->use_count = 0;
}

// `cells` holds a term and its meaning for each row.
static void put_section(buf_t *page, const char *title, const strv_t *cells)
{
    size_t width = 0;
    for (size_t i = 0; i < cells->count; i += 2) {
        if (strlen(cells->items[i]) > width)
            width = strlen(cells->items[i]);
    }
    if (cells->count)
        buf_printf(page, "\n%s:\n", title);
    for (size_t i = 0; i < cells->count; i += 2)
        buf_printf(page, "  %-*s  %s\n", (int)width, cells->items[i], cells->items[i + 1]);
}

static void add_flag_row(strv_t *cells, const args_flag_t *flag)
{
    if (!flag->help)
        return;
    char letter[] = {'-', flag->letter, ',', '\0'};
    strv_addf(cells, "%3s --%s%s%s", flag->letter ? letter : "", flag->name, flag->value ? " " : "",
              flag->value ? flag->value : "");
    strv_add(cells, flag->help);
}

static void put_flags(buf_t *page, const args_t *args)
{
    autostrv strv_t own = {0};
    autostrv strv_t global = {0};
    for (size_t i = args->depth; i-- > 0;) {
        for (const args_flag_t *flag = args->path[i]->flags; flag && flag->name; flag++)
            add_flag_row(i == 0 ? &global : &own, flag);
    }
    add_flag_row(&global, &help_flag);
    put_section(page, "Flags", &own);
    put_section(page, args->depth > 1 ? "Global flags" : "Flags", &global);
}

static void put_commands(buf_t *page, const args_command_t *command)
{
    autostrv strv_t cells = {0};
    for (const args_command_t *const *child = command->commands; child && *child; child++) {
        const char *alias = (*child)->alias;
        if (!(*child)->summary)
            continue;
        strv_addf(&cells, "%s%s%s", (*child)->name, alias ? ", " : "", alias ? alias : "");
        strv_add(&cells, (*child)->summary);
    }
    put_section(page, "Commands", &cells);
}

static void put_examples(buf_t *page, const char *examples)
{
    if (!examples)
        return;
    buf_puts(page, "\nExamples:\n");
    while (*examples) {
        size_t length = strcspn(examples, "\n");
        buf_printf(page, "  %.*s\n", (int)length, examples);
        examples += length + (examples[length] == '\n');
    }
}

char *args_help(const args_t *args)
{
    const args_command_t *command = current(args);
    autofree char *usage = usage_line(args);
    autofree char *path = command_path(args);
    buf_t page = {0};
    if (command->summary)
        buf_printf(&page, "%s\n\n", command->summary);
    buf_printf(&page, "Usage: %s\n", usage);
    if (command->alias)
        buf_printf(&page, "Alias: %s\n", command->alias);
    if (command->details)
        buf_printf(&page, "\n%s\n", command->details);
    put_commands(&page, command);
    put_flags(&page, args);
    put_examples(&page, command->examples);
    if (command->commands)
        buf_printf(&page, "\nRun '%s COMMAND --help' for more about a command.\n", path);
    return buf_take(&page);
}

static const args_flag_t *declared(const args_t *args, const char *name)
{
    const args_flag_t *flag = find_flag(args, name, 0);
    assert(flag);
    return flag;
}

int args_count(const args_t *args, const char *name)
{
    const args_flag_t *flag = declared(args, name);
    int count = 0;
    for (size_t i = 0; i < args->use_count; i++) {
        if (args->uses[i].flag == flag)
            count = !flag->value && args->uses[i].value ? 0 : count + 1;
    }
    return count;
}

const char *args_value(const args_t *args, const char *name)
{
    const args_flag_t *flag = declared(args, name);
    for (size_t i = args->use_count; i-- > 0;) {
        if (args->uses[i].flag == flag)
            return args->uses[i].value;
    }
    return NULL;
}

void args_values(const args_t *args, const char *name, strv_t *values)
{
    const args_flag_t *flag = declared(args, name);
    for (size_t i = 0; i < args->use_count; i++) {
        if (args->uses[i].flag == flag)
            strv_add(values, args->uses[i].value);
    }
}

bool args_int(const args_t *args, const char *name, int64_t min, int64_t max, int64_t *value,
              err_t *err)
{
    const char *text = args_value(args, name);
    if (!text || text_to_int(text, min, max, value))
        return true;
    return err_set(err, "--%s must be a whole number from %" PRId64 " to %" PRId64 ", not '%s'",
                   name, min, max, text);
}

const char *args_operand(const args_t *args, size_t index)
{
    return index < args->operands.count ? args->operands.items[index] : NULL;
}

int args_main(const args_command_t *root, int argc, char *const *argv)
{
    log_set_source(root->name);
    err_t err;
    autoargs args_t args = {0};
    if (args_parse(&args, root, argc, argv, &err) && args_run(&args, &err))
        return 0;
    log_error("%s", err.text);
    return 1;
}
