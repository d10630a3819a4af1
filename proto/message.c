#include "proto/message.h"

#include <assert.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "base/handoff.h"
#include "base/json.h"
#include "base/text.h"

enum {
    USUAL_TREE_BYTES = 1000 // of a decoded message, without its strings
};

typedef enum {
    TYPE_STR,
    TYPE_STRS,
    TYPE_INT,
    TYPE_BOOL,
    TYPE_BYTES,
    TYPE_JSON,
    TYPE_FD,
} field_type_t;

typedef struct {
    const char *name; // NULL ends a list
    size_t offset;
    field_type_t type;
    bool secret;
} field_t;

// A function for each message gives its fields a scope in which to name their struct.
#define FIELD(type, name) {#name, offsetof(self_t, name), TYPE_##type, false},
#define SECRET(type, name) {#name, offsetof(self_t, name), TYPE_##type, true},
#define MESSAGE(name, ...)                                                                         \
    static const field_t *fields_of_##name(void)                                                   \
    {                                                                                              \
        typedef msg_##name##_t self_t UNUSED;                                                      \
        static const field_t fields[] = {__VA_ARGS__{0}};                                          \
        return fields;                                                                             \
    }
#include "proto/messages.def"
#undef MESSAGE

static const struct {
    const char *name;
    size_t name_length, size;
    const field_t *(*fields)(void);
} table[] = {
#define MESSAGE(name, list) {#name, sizeof #name - 1, sizeof(msg_##name##_t), fields_of_##name},
#include "proto/messages.def"
#undef MESSAGE
};

#define VALUE(kind, msg, field) (*(field_##kind *)((char *)(msg) + (field)->offset))
#define EACH_FIELD(field, msg)                                                                     \
    const field_t *field = table[(msg)->type].fields();                                            \
    (field)->name;                                                                                 \
    (field)++

// Only a message with a descriptor orders its two threads for the sanitizer, so that it reports any
// other state that they share.
static void *token_of(int fd)
{
    static char tokens[1024];
    return &tokens[(size_t)fd % sizeof tokens];
}

const char *msg_name(msg_type_t type)
{
    return table[type].name;
}

const char *msg_kind_name(msg_kind_t kind)
{
    static const char *const names[] = {"event", "request", "progress", "reply", "cancel"};
    return names[kind];
}

msg_t *msg_expect(const msg_t *msg, msg_type_t type)
{
    assert(msg->type == type);
    return (msg_t *)msg;
}

static int append(void *out, const char *bytes, size_t length)
{
    buf_append(out, bytes, length);
    return 0;
}

void packer_init(msgpack_packer *packer, buf_t *out)
{
    msgpack_packer_init(packer, out, append);
}

void pack_text(msgpack_packer *packer, const char *text)
{
    msgpack_pack_str_with_body(packer, text, strlen(text));
}

static bool is_set(const msg_t *msg, const field_t *field)
{
    switch (field->type) {
    case TYPE_STR:
        return VALUE(STR, msg, field);
    case TYPE_STRS:
        return VALUE(STRS, msg, field);
    case TYPE_INT:
        return VALUE(INT, msg, field);
    case TYPE_BOOL:
        return VALUE(BOOL, msg, field);
    case TYPE_BYTES:
        return VALUE(BYTES, msg, field).data;
    case TYPE_JSON:
        return VALUE(JSON, msg, field);
    case TYPE_FD:
        return VALUE(FD, msg, field) > 0;
    }
    return false;
}

static void pack_string(msgpack_packer *packer, const char *text, size_t length, bool public)
{
    autofree char *clean =
        public && !utf8_valid(text, length) ? text_clean(text, length, TEXT_LINES) : NULL;
    if (clean)
        pack_text(packer, clean);
    else
        msgpack_pack_str_with_body(packer, text, length);
}

static void pack_value(msgpack_packer *packer, const msg_t *msg, const field_t *field, bool public)
{
    switch (field->type) {
    case TYPE_STR:
        pack_string(packer, VALUE(STR, msg, field), strlen(VALUE(STR, msg, field)), public);
        break;
    case TYPE_STRS: {
        field_STRS strings = VALUE(STRS, msg, field);
        size_t count = 0;
        while (strings[count])
            count++;
        msgpack_pack_array(packer, count);
        for (; *strings; strings++)
            pack_string(packer, *strings, strlen(*strings), public);
        break;
    }
    case TYPE_INT:
        msgpack_pack_int64(packer, VALUE(INT, msg, field));
        break;
    case TYPE_BOOL:
        msgpack_pack_true(packer);
        break;
    case TYPE_BYTES:
        pack_string(packer, VALUE(BYTES, msg, field).data, VALUE(BYTES, msg, field).length, public);
        break;
    case TYPE_JSON: {
        autofree char *text = json_line(VALUE(JSON, msg, field));
        pack_text(packer, text);
        break;
    }
    case TYPE_FD:
        handoff_give(token_of(VALUE(FD, msg, field)));
        msgpack_pack_int(packer, VALUE(FD, msg, field));
        break;
    }
}

static void pack_fields(msgpack_packer *packer, const msg_t *msg, bool public)
{
    size_t count = 0;
    for (EACH_FIELD(field, msg))
        count += is_set(msg, field);
    msgpack_pack_map(packer, count);
    for (EACH_FIELD(field, msg)) {
        if (!is_set(msg, field))
            continue;
        pack_text(packer, field->name);
        if (public && field->secret)
            pack_text(packer, "[redacted]");
        else
            pack_value(packer, msg, field, public);
    }
}

void msg_pack_public(msgpack_packer *packer, const msg_t *msg)
{
    pack_fields(packer, msg, true);
}

void msg_encode(const msg_header_t *header, const msg_t *msg, buf_t *out)
{
    msgpack_packer packer;
    packer_init(&packer, out);
    msgpack_pack_array(&packer, 5);
    msgpack_pack_unsigned_int(&packer, header->kind);
    msgpack_pack_uint64(&packer, header->id);
    msgpack_pack_uint32(&packer, header->trace);
    pack_text(&packer, msg_name(msg->type));
    pack_fields(&packer, msg, false);
}

static bool is_text(const msgpack_object *value, const char *text)
{
    return value->type == MSGPACK_OBJECT_STR && value->via.str.size == strlen(text) &&
           memcmp(value->via.str.ptr, text, value->via.str.size) == 0;
}

static bool is_count(const msgpack_object *value, uint64_t max)
{
    return value->type == MSGPACK_OBJECT_POSITIVE_INTEGER && value->via.u64 <= max;
}

// NULL if the value is not a string.
static char *copy_string(const msgpack_object *value)
{
    if (value->type != MSGPACK_OBJECT_STR)
        return NULL;
    return memcpy(xcalloc((size_t)value->via.str.size + 1, 1), value->via.str.ptr,
                  value->via.str.size);
}

static bool read_value(const msgpack_object *value, msg_t *msg, const field_t *field)
{
    switch (field->type) {
    case TYPE_STR:
        return (VALUE(STR, msg, field) = copy_string(value));
    case TYPE_STRS: {
        if (value->type != MSGPACK_OBJECT_ARRAY)
            return false;
        const char **strings = xcalloc((size_t)value->via.array.size + 1, sizeof(char *));
        VALUE(STRS, msg, field) = strings;
        for (size_t i = 0; i < value->via.array.size; i++)
            if (!(strings[i] = copy_string(&value->via.array.ptr[i])))
                return false;
        return true;
    }
    case TYPE_INT:
        VALUE(INT, msg, field) = value->via.i64;
        return is_count(value, INT64_MAX) || value->type == MSGPACK_OBJECT_NEGATIVE_INTEGER;
    case TYPE_BOOL:
        VALUE(BOOL, msg, field) = value->type == MSGPACK_OBJECT_BOOLEAN && value->via.boolean;
        return value->type == MSGPACK_OBJECT_BOOLEAN;
    case TYPE_BYTES:
        VALUE(BYTES, msg, field) = (bytes_t){copy_string(value), value->via.str.size};
        return is_set(msg, field);
    case TYPE_JSON:
        return value->type == MSGPACK_OBJECT_STR &&
               (VALUE(JSON, msg, field) = json_loadb(value->via.str.ptr, value->via.str.size,
                                                     JSON_DECODE_ANY | JSON_ALLOW_NUL, NULL));
    case TYPE_FD:
        VALUE(FD, msg, field) = is_count(value, INT_MAX) ? (int)value->via.u64 : -1;
        handoff_take(token_of(VALUE(FD, msg, field)));
        return is_set(msg, field);
    }
    return false;
}

// Fields come in the table's order, so one pass over both lists matches them.
static msg_t *read_fields(msg_type_t type, const msgpack_object_map *map)
{
    msg_t *msg = xcalloc(1, table[type].size);
    msg->type = type;
    size_t read = 0;
    bool valid = true;
    for (EACH_FIELD(field, msg)) {
        if (valid && read < map->size && is_text(&map->ptr[read].key, field->name))
            valid = read_value(&map->ptr[read++].val, msg, field);
        else if (field->type == TYPE_FD)
            VALUE(FD, msg, field) = -1;
    }
    if (!valid || read < map->size)
        msg_destroy(&msg);
    return msg;
}

static msg_t *read_message(const msgpack_object *whole, msg_header_t *header)
{
    if (whole->type != MSGPACK_OBJECT_ARRAY || whole->via.array.size != 5)
        return NULL;
    const msgpack_object *part = whole->via.array.ptr;
    if (!is_count(&part[0], KIND_CANCEL) || !is_count(&part[1], UINT64_MAX) ||
        !is_count(&part[2], UINT32_MAX) || part[3].type != MSGPACK_OBJECT_STR ||
        part[4].type != MSGPACK_OBJECT_MAP)
        return NULL;
    *header =
        (msg_header_t){(msg_kind_t)part[0].via.u64, part[1].via.u64, (uint32_t)part[2].via.u64};
    for (msg_type_t type = 0; type < MSG_TYPE_COUNT; type++)
        if (part[3].via.str.size == table[type].name_length && is_text(&part[3], table[type].name))
            return read_fields(type, &part[4].via.map);
    return NULL;
}

msg_t *msg_decode(const void *bytes, size_t length, msg_header_t *header)
{
    // msgpack_unpack_next() would take 8 KiB for each message, which malloc is slow to find.
    msgpack_zone zone;
    if (!msgpack_zone_init(&zone, USUAL_TREE_BYTES))
        return NULL;
    msgpack_object whole;
    size_t used = 0;
    msg_t *msg = NULL;
    if (msgpack_unpack(bytes, length, &used, &zone, &whole) == MSGPACK_UNPACK_SUCCESS)
        msg = read_message(&whole, header);
    msgpack_zone_destroy(&zone);
    return msg;
}

void msg_close_fds(const msg_t *msg)
{
    for (EACH_FIELD(field, msg))
        if (field->type == TYPE_FD && is_set(msg, field))
            close(VALUE(FD, msg, field));
}

msg_t *msg_move(msg_t *msg)
{
    size_t size = table[msg->type].size;
    msg_t *moved = memcpy(xcalloc(1, size), msg, size);
    memset(msg + 1, 0, size - sizeof *msg);
    return moved;
}

void msg_destroy(msg_t **msg)
{
    if (!*msg)
        return;
    msg_close_fds(*msg);
    for (EACH_FIELD(field, *msg)) {
        if (field->type == TYPE_STR) {
            free((void *)VALUE(STR, *msg, field));
        } else if (field->type == TYPE_BYTES) {
            free((void *)VALUE(BYTES, *msg, field).data);
        } else if (field->type == TYPE_JSON) {
            json_decref(VALUE(JSON, *msg, field));
        } else if (field->type == TYPE_STRS) {
            for (field_STRS item = VALUE(STRS, *msg, field); item && *item; item++)
                free((void *)*item);
            free((void *)VALUE(STRS, *msg, field));
        }
    }
    free_at(msg);
}
