#include "cli/ssh_config.h"

#include <glob.h>
#include <string.h>
#include <sys/stat.h>

#include "base/file.h"
#include "base/text.h"

#define BOM "\xEF\xBB\xBF"
#define BEGIN_MARKER "# --- BEGIN SHED MANAGED BLOCK ---"
#define END_MARKER "# --- END SHED MANAGED BLOCK ---"
#define WARNING_NOTE "# Do not edit: 'shed ssh-config --install' rewrites these lines."
#define UPDATED_NOTE "# Last updated: "
#define CREATED_NOTE "# shed made this file."
#define RESET_NOTE "# shed: what follows applies to every host again."
#define KEPT_NOTE "# shed: the options below followed its block, under this Host line."
#define EVERY_HOST "Host *"
#define BLANKS " \t\r\f"

enum {
    INCLUDE_DEPTH_MAX = 16, // as in ssh
    INCLUDED_FILES_MAX = 1000,
};

typedef struct {
    const char *start; // in the file
    size_t length;     // with its line end
    char *text;        // trimmed
    strv_t words;      // the keyword and its arguments; none for a comment
} line_t;

#define autoline __attribute__((cleanup(line_free)))

static void line_free(line_t *line)
{
    free_at(&line->text);
    strv_free(&line->words);
}

// Returns what follows the word.
static const char *read_word(const char *at, const char *stops, strv_t *words)
{
    autobuf buf_t word = {0};
    for (char quote = 0; *at && (quote || !strchr(stops, *at)); at++) {
        if (*at == '\\' && at[1] && strchr("\\\"' ", at[1]))
            buf_append(&word, ++at, 1);
        else if (quote && *at == quote)
            quote = 0;
        else if (!quote && strchr("\"'", *at))
            quote = *at;
        else
            buf_append(&word, at, 1);
    }
    strv_add(words, buf_data(&word));
    return at;
}

// Replaces `line` with the one at `*at`, and moves on. False at the end of the text.
static bool line_next(line_t *line, const char **at)
{
    line_free(line);
    size_t length = strcspn(*at, "\n");
    autofree char *copy = xstrndup(*at, length);
    line->start = *at;
    line->length = length + ((*at)[length] == '\n');
    line->text = xstrdup(text_trim(copy));
    *at += line->length;
    for (const char *rest = line->text;;) {
        rest += strspn(rest, line->words.count < 2 ? BLANKS "=" : BLANKS);
        if (!*rest || *rest == '#')
            return line->length > 0;
        rest = read_word(rest, line->words.count ? BLANKS : BLANKS "=", &line->words);
    }
}

static bool line_is(const line_t *line, const char *keyword)
{
    return line->words.count > 1 && strcasecmp(line->words.items[0], keyword) == 0;
}

static bool opens_scope(const line_t *line)
{
    return line_is(line, "Host") || line_is(line, "Match");
}

typedef struct {
    ssh_config_t *config;
    const char *path, *at;
    size_t number;   // of the line last read
    size_t begun;    // the line of the open block's marker, or 0
    bool in_stanza;  // the open block has had a Host line
    bool scoped;     // the user's lines have had a Host or Match line
    char *inherited; // the last Host line of a removed block, while it still governs
} parser_t;

static bool is_shed_stanza(const line_t *line)
{
    if (!line_is(line, "Host") || line->words.count != 2)
        return false;
    const char *alias = line->words.items[1];
    return str_starts(alias, SSH_ALIAS_PREFIX) && !alias[strspn(alias, SSH_ALIAS_CHARACTERS)];
}

static void read_option(ssh_stanza_t *stanza, const line_t *line)
{
    int64_t port;
    if (line_is(line, "HostName") && !stanza->host)
        stanza->host = xstrdup(line->words.items[1]);
    else if (line_is(line, "User") && !stanza->user)
        stanza->user = xstrdup(line->words.items[1]);
    else if (line_is(line, "Port") && text_to_int(line->words.items[1], 1, UINT16_MAX, &port))
        stanza->port = (int)port;
}

static bool read_block_line(parser_t *parser, const line_t *line, err_t *err)
{
    ssh_config_t *config = parser->config;
    if (line->words.count == 0) {
        config->created |= str_equal(line->text, CREATED_NOTE);
        if (str_starts(line->text, UPDATED_NOTE))
            str_set(&config->updated, line->text + strlen(UPDATED_NOTE));
    } else if (is_shed_stanza(line)) {
        config->stanzas = xrealloc(config->stanzas, config->stanza_count + 1, sizeof(ssh_stanza_t));
        config->stanzas[config->stanza_count++] =
            (ssh_stanza_t){.alias = xstrdup(line->words.items[1])};
        parser->in_stanza = true;
        str_set(&parser->inherited, line->text);
    } else if (parser->in_stanza && !opens_scope(line)) {
        read_option(&config->stanzas[config->stanza_count - 1], line);
    } else {
        return err_set(err,
                       "%s:%zu: this line is not about a shed, but lies in the block that begins "
                       "at line %zu\nMove it out of the block, or put '%s' back before it.",
                       parser->path, parser->number, parser->begun, END_MARKER);
    }
    return true;
}

static bool skip_line(parser_t *parser, const char *text)
{
    autoline line_t line = {0};
    const char *next = parser->at;
    if (!line_next(&line, &next) || !str_equal(line.text, text))
        return false;
    parser->at = next;
    parser->number++;
    return true;
}

static void end_block(parser_t *parser)
{
    parser->begun = 0;
    parser->in_stanza = false;
    if (skip_line(parser, RESET_NOTE) && skip_line(parser, EVERY_HOST)) {
        skip_line(parser, "");
        str_set(&parser->inherited, parser->scoped ? EVERY_HOST : NULL);
    }
}

// Options that follow a block belong to its last Host line, which therefore stays for them.
static void keep_line(parser_t *parser, const line_t *line)
{
    ssh_config_t *config = parser->config;
    if (line->words.count) {
        const char *end = config->crlf ? "\r\n" : "\n";
        if (parser->inherited && !opens_scope(line))
            buf_printf(&config->own, KEPT_NOTE "%s%s%s", end, parser->inherited, end);
        parser->scoped |= parser->inherited || opens_scope(line);
        free_at(&parser->inherited);
    }
    buf_append(&config->own, line->start, line->length);
}

static bool unpaired(const parser_t *parser, size_t number, const char *missing, err_t *err)
{
    return err_set(err,
                   "%s:%zu: this marker has no '%s' to go with it\nPut that line back, or delete "
                   "the marker and shed's entries; the file is unchanged.",
                   parser->path, number, missing);
}

static bool read_lines(parser_t *parser, err_t *err)
{
    autoline line_t line = {0};
    while (line_next(&line, &parser->at)) {
        parser->number++;
        if (str_equal(line.text, BEGIN_MARKER)) {
            if (parser->begun)
                break;
            parser->begun = parser->number;
        } else if (str_equal(line.text, END_MARKER)) {
            if (!parser->begun)
                return unpaired(parser, parser->number, BEGIN_MARKER, err);
            end_block(parser);
        } else if (!parser->begun) {
            keep_line(parser, &line);
        } else if (!read_block_line(parser, &line, err)) {
            return false;
        }
    }
    return !parser->begun || unpaired(parser, parser->begun, END_MARKER, err);
}

bool ssh_config_parse(ssh_config_t *config, const char *path, const buf_t *bytes, err_t *err)
{
    const char *text = buf_data(bytes);
    if (strlen(text) != buf_len(bytes))
        return err_set(err, "%s holds NUL bytes, as UTF-16 does, which ssh cannot read\n%s", path,
                       "Save it as UTF-8.");
    size_t first_length = strcspn(text, "\n");
    config->bom = str_starts(text, BOM);
    config->crlf = first_length > 0 && text[first_length - 1] == '\r';
    parser_t parser = {config, path, .at = text + (config->bom ? strlen(BOM) : 0)};
    bool clear = read_lines(&parser, err);
    free(parser.inherited);
    return clear;
}

char *ssh_config_compose(const ssh_config_t *config, const char *stanzas, const char *updated)
{
    autobuf buf_t block = {0};
    if (*stanzas) {
        buf_printf(&block, BEGIN_MARKER "\n" WARNING_NOTE "\n" UPDATED_NOTE "%s\n%s\n%s", updated,
                   config->created ? CREATED_NOTE "\n" : "", stanzas);
        buf_puts(&block, END_MARKER "\n" RESET_NOTE "\n" EVERY_HOST "\n\n");
    }
    buf_t file = {0};
    buf_puts(&file, config->bom ? BOM : "");
    for (const char *at = buf_data(&block); *at; at++) {
        if (*at == '\n' && config->crlf)
            buf_puts(&file, "\r");
        buf_append(&file, at, 1);
    }
    buf_puts(&file, buf_data(&config->own));
    return buf_take(&file);
}

typedef struct {
    const char *folder;
    strv_t *names;
    int depth, files;
} scan_t;

static void scan_text(scan_t *scan, const char *text, const char *const *outer_scope);

// What cannot be read is passed over: ssh reports it.
static void scan_include(scan_t *scan, const char *pattern, const strv_t *scope)
{
    autofree char *expanded = path_expand(pattern);
    autofree char *absolute =
        expanded[0] == '/' ? xstrdup(expanded) : path_join(scan->folder, expanded);
    glob_t found;
    if (scan->depth == INCLUDE_DEPTH_MAX || glob(absolute, 0, NULL, &found) != 0)
        return;
    scan->depth++;
    for (size_t i = 0; i < found.gl_pathc && scan->files++ < INCLUDED_FILES_MAX; i++) {
        autobuf buf_t content = {0};
        struct stat status;
        err_t ignored;
        if (stat(found.gl_pathv[i], &status) == 0 && S_ISREG(status.st_mode) &&
            file_read(found.gl_pathv[i], SSH_CONFIG_MAX, &content, &ignored))
            scan_text(scan, buf_data(&content), strv_view(scope));
    }
    scan->depth--;
    globfree(&found);
}

static void read_scope(const line_t *line, strv_t *scope)
{
    strv_free(scope);
    for (size_t i = 1; i < line->words.count; i++) {
        autofree char *list = xstrdup(line->words.items[i]);
        for (char *rest = list; rest;) {
            const char *name = strsep(&rest, ",");
            if (str_starts(name, SSH_ALIAS_PREFIX))
                strv_add(scope, name);
        }
    }
}

// A stanza that only adds options to an alias does not make it the user's; one that says where to
// log in does. So does a HostName, since ssh may match the Host lines again with that.
static void scan_text(scan_t *scan, const char *text, const char *const *outer_scope)
{
    autoline line_t line = {0};
    autostrv strv_t scope = {0};
    strv_extend(&scope, outer_scope);
    for (bool kept = false; line_next(&line, &text); kept = str_equal(line.text, KEPT_NOTE)) {
        if (kept && opens_scope(&line))
            strv_free(&scope);
        else if (opens_scope(&line))
            read_scope(&line, &scope);
        if (line_is(&line, "HostName"))
            strv_add(scan->names, line.words.items[1]);
        if (line_is(&line, "HostName") || line_is(&line, "User") || line_is(&line, "Port"))
            strv_extend(scan->names, strv_view(&scope));
        for (size_t i = 1; line_is(&line, "Include") && i < line.words.count; i++)
            scan_include(scan, line.words.items[i], &scope);
    }
}

void ssh_config_own_hosts(const ssh_config_t *config, const char *folder, strv_t *names)
{
    scan_text(&(scan_t){.folder = folder, .names = names}, buf_data(&config->own), NULL);
}

void ssh_config_free(ssh_config_t *config)
{
    for (size_t i = 0; i < config->stanza_count; i++) {
        free(config->stanzas[i].alias);
        free(config->stanzas[i].host);
        free(config->stanzas[i].user);
    }
    free(config->stanzas);
    free(config->updated);
    buf_free(&config->own);
    *config = (ssh_config_t){0};
}
