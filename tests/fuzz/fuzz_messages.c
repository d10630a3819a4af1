// The messages between actors.
#include "base/text.h"
#include "proto/message.h"
#include "tests/fuzz/fuzz.h"

// A message owns its descriptors, and here they are only numbers: the linker sends close() here.
int pretend_close(int fd);
static size_t closed;

int pretend_close(int fd)
{
    closed += fd > 0;
    return 0;
}

// msgpack asks for room for as many items as a list claims, and touches only those that come.
// Messages are never from outside the process, so it is enough that a refusal of that room, which
// ASan would otherwise not survive, is a refusal of the message.
const char *sanitizer_options(void) __asm__("__asan_default_options")
    __attribute__((no_sanitize("coverage")));

const char *sanitizer_options(void)
{
    return "allocator_may_return_null=1:max_allocation_size_mb=32";
}

static void check_text(const msgpack_object *value)
{
    if (value->type == MSGPACK_OBJECT_STR)
        CHECK(utf8_valid(value->via.str.ptr, value->via.str.size));
    for (size_t i = 0; value->type == MSGPACK_OBJECT_ARRAY && i < value->via.array.size; i++)
        check_text(&value->via.array.ptr[i]);
}

static bool is_text(const msgpack_object *value, const char *text)
{
    return value->type == MSGPACK_OBJECT_STR && value->via.str.size == strlen(text) &&
           memcmp(value->via.str.ptr, text, strlen(text)) == 0;
}

#define FIELD(type, name)
#define SECRET(type, name) #name,
#define MESSAGE(name, fields) (const char *const[]){fields NULL},
static const char *const *const secrets[] = {
#include "proto/messages.def"
};
#undef MESSAGE
#undef SECRET
#undef FIELD

static void check_monitor_copy(const msg_t *msg)
{
    autobuf buf_t copy = {0};
    msgpack_packer packer;
    packer_init(&packer, &copy);
    msg_pack_public(&packer, msg);
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    CHECK(msgpack_unpack_next(&unpacked, buf_data(&copy), buf_len(&copy), NULL) ==
          MSGPACK_UNPACK_SUCCESS);
    for (size_t i = 0; i < unpacked.data.via.map.size; i++) {
        const msgpack_object_kv *field = &unpacked.data.via.map.ptr[i];
        check_text(&field->val);
        for (const char *const *name = secrets[msg->type]; *name; name++)
            CHECK(!is_text(&field->key, *name) || is_text(&field->val, "[redacted]"));
    }
    msgpack_unpacked_destroy(&unpacked);
}

static void check_message(input_t input)
{
    msg_header_t header, header_again;
    msg_t *msg = msg_decode(input.bytes, input.length, &header);
    if (!msg)
        return;
    CHECK(msg_kind_name(header.kind) && msg->type < MSG_TYPE_COUNT);
    check_monitor_copy(msg);
    autobuf buf_t wire = {0}, wire_again = {0};
    msg_encode(&header, msg, &wire);
    msg_t *again = msg_decode(buf_data(&wire), buf_len(&wire), &header_again);
    CHECK(again && header.id == header_again.id && header.trace == header_again.trace);
    msg_t *moved = msg_move(again);
    msg_encode(&header_again, moved, &wire_again);
    CHECK(same_bytes(&wire, &wire_again));

    // Each descriptor is closed once, by whichever message has it.
    closed = 0;
    msg_destroy(&again);
    CHECK(closed == 0);
    msg_destroy(&msg);
    size_t owned = closed;
    msg_destroy(&moved);
    CHECK(closed == 2 * owned);
}

static void seed(const msg_t *msg)
{
    autobuf buf_t wire = {0};
    msg_encode(&(msg_header_t){KIND_REQUEST, 300, 7}, msg, &wire);
    fuzz_seed(buf_data(&wire), buf_len(&wire));
}

// One of each message, with every field.
static void make_seeds(void)
{
    json_t *document = json_pack("{s[ifs]}", "a", 1, 0.5, "b");
#define SAMPLE_STR "text"
#define SAMPLE_STRS STRINGS("one", "two")
#define SAMPLE_INT (-200)
#define SAMPLE_BOOL true
#define SAMPLE_BYTES ((bytes_t){"\0\xff", 2})
#define SAMPLE_JSON document
#define SAMPLE_FD 9
#define FIELD(type, name) .name = SAMPLE_##type,
#define SECRET FIELD
#define MESSAGE(name, ...) seed(&(msg_##name##_t){.head = {MSG_##name}, __VA_ARGS__}.head);
#include "proto/messages.def"
    json_decref(document);
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_message,
     .seeds = SEEDS(BYTES("\xdd\xff\xff\xff\xff")),
     .make_seeds = make_seeds},
    {0},
};

const char *const fuzz_words[] = {"\xc0",      "\xc2",      "\xcf\xff\xff\xff\xff\xff\xff\xff\xff",
                                  "\xd9\x01x", "\x91\xa1x", "\\u0000",
                                  "1e308",     NULL};
