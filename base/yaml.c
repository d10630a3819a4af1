// Builds the tree from libyaml's events.
//
// An alias shares the children of its anchor, so nothing is copied; each node carries the size it
// would have if it were, and that is what the limits count.
#include "base/yaml.h"

#include <errno.h>
#include <string.h>
#include <yaml.h>

#include "base/file.h"
#include "base/json.h"
#include "base/textfile.h"

typedef struct {
    char *name;
    struct node **nodes;
    size_t count;
} document_t;

typedef struct node {
    yaml_value_t value; // first, so that a value is its node
    document_t *document;
    char *own_text;
    bool is_alias; // its items are another node's
    size_t values, bytes, height;
} node_t;

typedef struct {
    yaml_parser_t parser;
    yaml_event_t event;
    const char *text;
    document_t *document;
    json_t *anchors; // name to index in the document; null while the value is being read
    size_t values, bytes;
    err_t *err;
} loader_t;

// Word processors and web pages put these where YAML needs a space or a quote.
static const char *const odd_spaces[] = {"\u00A0", "\u2002", "\u2003", "\u2007", "\u2009", "\u200B",
                                         "\u202F", "\u2060", "\u3000", "\uFEFF", NULL};
static const char *const curly_quotes[] = {"\u2018", "\u2019", "\u201C", "\u201D", "\u201E", NULL};
static const char odd_space_advice[] =
    "this line has a non-breaking or invisible space; retype it with ordinary spaces";

PRINTF_LIKE(3, 4) static bool fail_at(loader_t *self, size_t line, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    err_vcode(self->err, 0, format, arguments);
    va_end(arguments);
    return err_wrap(self->err, "%s:%zu", self->document->name, line);
}

static size_t event_line(const loader_t *self)
{
    return self->event.start_mark.line + 1;
}

static bool starts_with_any(const char *text, const char *const *prefixes)
{
    while (*prefixes && !str_starts(text, *prefixes))
        prefixes++;
    return *prefixes;
}

// Finds an odd space that was meant as syntax: at either end of `text`, or by a separator.
static const char *find_odd_space(const char *text)
{
    for (const char *const *space = odd_spaces; *space; space++) {
        for (const char *at = text; (at = strstr(at, *space)); at++) {
            char after = at[strlen(*space)];
            if (at == text || strchr(":- ", at[-1]) || after == '\0' || after == '#')
                return at;
        }
    }
    return NULL;
}

static char *copy_line(const char *text, size_t number)
{
    for (; number > 1 && *text; text++)
        number -= *text == '\n';
    return xstrndup(text, strcspn(text, "\n"));
}

// Puts libyaml's complaint in terms of what the writer most likely did.
static bool explain_syntax(loader_t *self)
{
    const yaml_parser_t *parser = &self->parser;
    if (parser->error == YAML_READER_ERROR) {
        size_t line = 1;
        for (size_t i = 0; i < parser->problem_offset && self->text[i]; i++)
            line += self->text[i] == '\n';
        return fail_at(self, line, "this line has a control character; remove it");
    }
    const char *problem = parser->problem ? parser->problem : "out of memory";
    bool lacks_colon = strstr(problem, "expected ':'");
    size_t begun = parser->context_mark.line + 1;
    size_t line = lacks_colon ? begun : parser->problem_mark.line + 1;
    autofree char *text = copy_line(self->text, line);
    if (memchr(text, '\t', strspn(text, " \t-")))
        return fail_at(self, line, "this line is indented with a tab; YAML needs spaces");
    for (size_t near = line; near > 0 && near + 1 >= line; near--) {
        autofree char *near_text = copy_line(self->text, near);
        if (find_odd_space(near_text))
            return fail_at(self, near, "%s", odd_space_advice);
    }
    if (lacks_colon)
        return fail_at(self, line, "expected 'key: value', with a space after the colon");
    if (strstr(problem, "unexpected end of stream"))
        return fail_at(self, begun, "this line opens a quote that is never closed");
    if (str_starts(text, "```"))
        return fail_at(self, line, "this line is a Markdown code fence; remove it");
    if (strstr(problem, "cannot start any token"))
        return fail_at(self, line, "a value that begins with '@', '%%' or '`' must be quoted");
    if (parser->context && strstr(parser->context, "scanning an a"))
        return fail_at(self, line, "a value that begins with '*' or '&' must be quoted");
    if (strstr(problem, "mapping values are not allowed"))
        return fail_at(self, line,
                       "unexpected ':'; check the indentation of this line, that the line above "
                       "has a space after its colon, and that a value holding ': ' is quoted");
    if (parser->context && begun != line)
        return fail_at(self, line, "invalid YAML: %s (%s that begins on line %zu)", problem,
                       parser->context, begun);
    return fail_at(self, line, "invalid YAML: %s", problem);
}

static bool advance(loader_t *self)
{
    yaml_event_delete(&self->event);
    return yaml_parser_parse(&self->parser, &self->event) || explain_syntax(self);
}

// Doubles an array of pointers whenever its count reaches a power of two.
static void *with_room(void *array, size_t count)
{
    return count & (count - 1) ? array : xrealloc(array, count ? 2 * count : 1, sizeof(void *));
}

static node_t *node_new(loader_t *self, const yaml_value_t *parent)
{
    document_t *document = self->document;
    node_t *node = xcalloc(1, sizeof *node);
    *node =
        (node_t){.value = {.line = (int)event_line(self), .parent = parent}, .document = document};
    document->nodes = with_room(document->nodes, document->count);
    document->nodes[document->count++] = node;
    return node;
}

static void add_item(node_t *node, const yaml_value_t *item)
{
    node->value.items = with_room(node->value.items, node->value.count);
    node->value.items[node->value.count++] = item;
    if (node->height <= ((const node_t *)item)->height)
        node->height = ((const node_t *)item)->height + 1;
}

static bool check_tag(loader_t *self, const yaml_char_t *tag)
{
    return !tag || str_starts((const char *)tag, "tag:yaml.org,2002:") ||
           fail_at(self, event_line(self), "a value that begins with '!' must be quoted");
}

static bool read_scalar(loader_t *self, node_t *node)
{
    const char *text = (const char *)self->event.data.scalar.value;
    const char *tag = (const char *)self->event.data.scalar.tag;
    bool plain = self->event.data.scalar.style == YAML_PLAIN_SCALAR_STYLE;
    if (strlen(text) != self->event.data.scalar.length)
        return fail_at(self, event_line(self), "a value cannot hold a NUL character");
    if (plain && find_odd_space(text))
        return fail_at(self, event_line(self), "%s", odd_space_advice);
    if (plain && starts_with_any(text, curly_quotes))
        return fail_at(self, event_line(self), "this line has curly quotes; use \" or '");
    self->bytes += strlen(text);
    node->own_text = xstrdup(text);
    node->value.plain = plain && !str_equal(tag, YAML_STR_TAG);
    bool null = !*text || str_equal(text, "~") || str_equal(text, "null") ||
                str_equal(text, "Null") || str_equal(text, "NULL");
    if (!null || !node->value.plain) {
        node->value.kind = YAML_SCALAR;
        node->value.text = node->own_text;
    }
    return check_tag(self, self->event.data.scalar.tag);
}

static bool read_alias(loader_t *self, node_t *node)
{
    const json_t *index = json_object_get(self->anchors, (char *)self->event.data.alias.anchor);
    if (!index)
        return fail_at(self, event_line(self),
                       "this alias has no anchor above it; a value that begins with '*' must be "
                       "quoted");
    if (json_is_null(index))
        return fail_at(self, event_line(self), "this alias is inside the value that it names");
    const node_t *target = self->document->nodes[json_integer_value(index)];
    yaml_value_t own = node->value;
    node->value = target->value;
    node->value.line = own.line;
    node->value.parent = own.parent;
    node->value.key = own.key;
    node->is_alias = true;
    node->height = target->height;
    self->values += target->values - 1;
    self->bytes += target->bytes;
    return true;
}

static node_t *read_value(loader_t *self, const yaml_value_t *parent, const char *key,
                          size_t depth);

static bool read_list(loader_t *self, node_t *list, size_t depth)
{
    list->value.kind = YAML_LIST;
    if (!check_tag(self, self->event.data.sequence_start.tag))
        return false;
    while (advance(self)) {
        if (self->event.type == YAML_SEQUENCE_END_EVENT)
            return true;
        const node_t *item = read_value(self, &list->value, NULL, depth + 1);
        if (!item)
            return false;
        add_item(list, &item->value);
    }
    return false;
}

// Reads a key and its value. `seen` holds the line of each key so far.
static node_t *read_member(loader_t *self, node_t *map, json_t *seen, size_t depth, bool *is_merge)
{
    size_t line = event_line(self);
    const node_t *key = read_value(self, &map->value, NULL, depth + 1);
    if (!key)
        return NULL;
    const char *name = key->own_text ? key->own_text : key->value.text;
    if (!name) {
        fail_at(self, line, "a key must be text; a value that begins with '{' must be quoted");
        return NULL;
    }
    node_t *member = advance(self) ? read_value(self, &map->value, name, depth + 1) : NULL;
    if (!member)
        return NULL;
    // In "{token:secret}" the whole is a key, and keys are quoted in messages.
    if (key->value.plain && strchr(name, ':') && member->value.kind == YAML_NULL) {
        fail_at(self, line, "expected 'key: value', with a space after the colon");
        return NULL;
    }
    member->value.line = (int)line;
    if (json_object_get(seen, name)) {
        yaml_fail(&member->value, self->err, "this key is already set on line %d; keep only one",
                  (int)json_get_int(seen, name));
        return NULL;
    }
    json_object_set_new_nocheck(seen, name, json_integer((json_int_t)line));
    *is_merge = key->value.plain && str_equal(name, "<<");
    return member;
}

// The map's own keys win over merged ones, and an earlier source over a later.
static bool merge_into(loader_t *self, node_t *map, const yaml_value_t *merge, json_t *seen)
{
    bool several = merge->kind == YAML_LIST;
    for (size_t i = 0; i < (several ? merge->count : 1); i++) {
        const yaml_value_t *source = several ? merge->items[i] : merge;
        if (source->kind != YAML_MAP)
            return yaml_fail(merge, self->err, "only a map or a list of maps can be merged");
        for (size_t j = 0; j < source->count; j++) {
            if (!json_object_get(seen, source->items[j]->key))
                add_item(map, source->items[j]);
            json_object_set_new_nocheck(seen, source->items[j]->key, json_true());
        }
    }
    return true;
}

static bool read_map(loader_t *self, node_t *map, size_t depth)
{
    map->value.kind = YAML_MAP;
    if (!check_tag(self, self->event.data.mapping_start.tag))
        return false;
    autojson json_t *seen = json_object();
    const yaml_value_t *merge = NULL;
    while (advance(self)) {
        if (self->event.type == YAML_MAPPING_END_EVENT)
            return !merge || merge_into(self, map, merge, seen);
        bool is_merge;
        const node_t *member = read_member(self, map, seen, depth, &is_merge);
        if (!member)
            return false;
        if (is_merge)
            merge = &member->value;
        else
            add_item(map, &member->value);
    }
    return false;
}

static char *copy_anchor(const yaml_event_t *event)
{
    switch (event->type) {
    case YAML_SCALAR_EVENT:
        return xstrdup((const char *)event->data.scalar.anchor);
    case YAML_SEQUENCE_START_EVENT:
        return xstrdup((const char *)event->data.sequence_start.anchor);
    case YAML_MAPPING_START_EVENT:
        return xstrdup((const char *)event->data.mapping_start.anchor);
    default:
        return NULL;
    }
}

static bool read_content(loader_t *self, node_t *node, size_t depth)
{
    switch (self->event.type) {
    case YAML_SCALAR_EVENT:
        return read_scalar(self, node);
    case YAML_SEQUENCE_START_EVENT:
        return read_list(self, node, depth);
    case YAML_MAPPING_START_EVENT:
        return read_map(self, node, depth);
    default:
        return read_alias(self, node);
    }
}

static bool check_limits(loader_t *self, size_t depth)
{
    if (depth > YAML_DEPTH_MAX)
        return fail_at(self, event_line(self), "nested more than %d levels deep", YAML_DEPTH_MAX);
    if (self->values > YAML_VALUES_MAX || self->bytes > YAML_TEXT_MAX)
        return fail_at(self, event_line(self),
                       "with its aliases written out, the file is over the limit of %d values or "
                       "%d bytes",
                       YAML_VALUES_MAX, YAML_TEXT_MAX);
    return true;
}

// Reads the value that the current event begins, and stops at its last event.
static node_t *read_value(loader_t *self, const yaml_value_t *parent, const char *key, size_t depth)
{
    size_t index = self->document->count, values = self->values++, bytes = self->bytes;
    node_t *node = node_new(self, parent);
    node->value.key = key;
    autofree char *anchor = copy_anchor(&self->event);
    if (anchor)
        json_object_set_new_nocheck(self->anchors, anchor, json_null());
    if (!check_limits(self, depth) || !read_content(self, node, depth) ||
        !check_limits(self, depth + node->height))
        return NULL;
    node->values = self->values - values;
    node->bytes = self->bytes - bytes;
    if (anchor)
        json_object_set_new_nocheck(self->anchors, anchor, json_integer((json_int_t)index));
    return node;
}

// A stray "---" makes an empty document, which is no reason to refuse the file.
static node_t *read_stream(loader_t *self)
{
    node_t *root = node_new(self, NULL);
    while (advance(self)) {
        if (self->event.type == YAML_STREAM_END_EVENT)
            return root;
        if (self->event.type != YAML_DOCUMENT_START_EVENT)
            continue;
        size_t line = event_line(self);
        node_t *next = advance(self) ? read_value(self, NULL, NULL, 0) : NULL;
        if (!next)
            return NULL;
        if (yaml_is_set(&next->value) && yaml_is_set(&root->value)) {
            fail_at(self, line, "a second YAML document begins here; remove the '---'");
            return NULL;
        }
        if (yaml_is_set(&next->value))
            root = next;
    }
    return NULL;
}

static void document_destroy(document_t *document)
{
    for (size_t i = 0; i < document->count; i++) {
        node_t *node = document->nodes[i];
        if (!node->is_alias)
            free(node->value.items);
        free(node->own_text);
        free(node);
    }
    free(document->nodes);
    free(document->name);
    free(document);
}

static yaml_value_t *parse_text(const char *name, const char *text, err_t *err)
{
    autojson json_t *anchors = json_object();
    loader_t self = {.text = text, .anchors = anchors, .err = err};
    self.document = xcalloc(1, sizeof *self.document);
    self.document->name = xstrdup(name);
    if (!yaml_parser_initialize(&self.parser))
        abort();
    yaml_parser_set_input_string(&self.parser, (const unsigned char *)text, strlen(text));
    node_t *root = read_stream(&self);
    yaml_event_delete(&self.event);
    yaml_parser_delete(&self.parser);
    if (root)
        return &root->value;
    document_destroy(self.document);
    errno = EINVAL;
    return NULL;
}

// libyaml refuses a tab even on a blank line or before a comment. Tells whether there was one.
static bool replace_idle_tabs(char *text)
{
    bool found = false;
    for (char *line = text; *line; line += *line == '\n') {
        size_t indent = strspn(line, " \t");
        if (strchr("#\n", line[indent]) && memchr(line, '\t', indent)) {
            memset(line, ' ', indent);
            found = true;
        }
        line += strcspn(line, "\n");
    }
    return found;
}

yaml_value_t *yaml_parse(const char *name, const char *bytes, size_t length, err_t *err)
{
    if (length > YAML_FILE_MAX) {
        errno = EFBIG;
        err_set(err, "%s is larger than the limit of %d bytes", name, YAML_FILE_MAX);
        return NULL;
    }
    autofree char *text = textfile_decode(name, bytes, length, err);
    if (!text)
        return NULL;
    // Such tabs may also be part of a block of text, so a valid file is never touched.
    yaml_value_t *root = parse_text(name, text, err);
    return !root && replace_idle_tabs(text) ? parse_text(name, text, err) : root;
}

yaml_value_t *yaml_load(const char *path, err_t *err)
{
    autobuf buf_t raw = {0};
    if (!file_read(path, YAML_FILE_MAX, &raw, err))
        return NULL;
    return yaml_parse(path, buf_data(&raw), buf_len(&raw), err);
}

void yaml_destroy(yaml_value_t **root)
{
    if (*root)
        document_destroy(((node_t *)*root)->document);
    *root = NULL;
}

static void put_path(buf_t *path, const yaml_value_t *value)
{
    const yaml_value_t *parent = value->parent;
    if (!parent)
        return;
    put_path(path, parent);
    if (value->key)
        buf_printf(path, "%s%s", buf_len(path) ? "." : "", value->key);
    for (size_t i = 0; parent->kind == YAML_LIST && i < parent->count; i++)
        if (parent->items[i] == value)
            buf_printf(path, "[%zu]", i);
}

char *yaml_where(const yaml_value_t *value)
{
    autobuf buf_t path = {0};
    put_path(&path, value);
    return xasprintf("%s:%d%s%s", ((const node_t *)value)->document->name, value->line,
                     buf_len(&path) ? ": " : "", buf_data(&path));
}
