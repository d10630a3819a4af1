// Actor messages as C structs and as msgpack, generated from messages.def.
//
// A message that is being sent borrows its fields, and is written in place:
//     MSG(shed_get, .name = name)
// A message that was received owns them, until msg_destroy().
#pragma once

#include <jansson.h>
#include <msgpack.h>
#include <stdint.h>

#include "base/buf.h"

// The actors' addresses. A backend's manager is ACTOR_VMM followed by the backend's name.
#define ACTOR_API "api"
#define ACTOR_SSHD "sshd"
#define ACTOR_SHEDS "sheds"
#define ACTOR_VMM "vmm."
#define ACTOR_EDGE "edge"
#define ACTOR_BUS "bus"
#define ACTOR_AUDIT "audit"
#define ACTOR_TUNNEL "tunnel"
#define ACTOR_AUTH "auth"
#define ACTOR_STORE "store"
#define ACTOR_DISKS "disks"

// The results of an `audit`.
#define AUDIT_OK "ok"
#define AUDIT_FAILED "failed"
#define AUDIT_REFUSED "refused"
#define AUDIT_ABANDONED "abandoned" // the client left before the answer

typedef struct {
    const char *data; // followed by a NUL once received
    size_t length;
} bytes_t;

// The field types. A field that is left out is NULL, 0 or false.
typedef const char *field_STR;
typedef const char *const *field_STRS; // ends with NULL
typedef int64_t field_INT;
typedef bool field_BOOL;
typedef bytes_t field_BYTES;
typedef json_t *field_JSON; // travels as text; the receiver gets a value of its own
// Sending gives the descriptor away, even if the send fails. The receiver keeps it with
// fd_take(); otherwise it is closed with the message. One that was left out arrives as -1.
typedef int field_FD;

typedef enum {
#define MESSAGE(name, fields) MSG_##name,
#include "proto/messages.def"
#undef MESSAGE
    MSG_TYPE_COUNT
} msg_type_t;

typedef struct {
    msg_type_t type;
} msg_t;

#define FIELD(type, name) field_##type name;
#define SECRET FIELD
#define MESSAGE(name, fields)                                                                      \
    typedef struct {                                                                               \
        msg_t head;                                                                                \
        fields                                                                                     \
    } msg_##name##_t;
#include "proto/messages.def"
#undef MESSAGE
#undef SECRET
#undef FIELD

#define MSG(name, ...) (&(msg_##name##_t){.head = {MSG_##name}, __VA_ARGS__}.head)
// The message as its own struct. Any other type is a bug, and asserts.
#define MSG_AS(name, msg) ((msg_##name##_t *)msg_expect(msg, MSG_##name))
#define automsg __attribute__((cleanup(msg_destroy)))

typedef enum {
    KIND_EVENT, // wants no answer
    KIND_REQUEST,
    KIND_PROGRESS, // any number come before the reply
    KIND_REPLY,
    KIND_CANCEL,
} msg_kind_t;

typedef struct {
    msg_kind_t kind;
    uint64_t id;    // of the request, unique for its sender
    uint32_t trace; // shared by everything that one outside request causes
} msg_header_t;

const char *msg_name(msg_type_t type);
const char *msg_kind_name(msg_kind_t kind);
msg_t *msg_expect(const msg_t *msg, msg_type_t type);

// Appends [kind, id, trace, type, {fields}] to `out`.
void msg_encode(const msg_header_t *header, const msg_t *msg, buf_t *out);
// NULL if the bytes are not a message.
msg_t *msg_decode(const void *bytes, size_t length, msg_header_t *header);
void msg_destroy(msg_t **msg);
// Moves the fields of a received message into a new one, to keep them past a callback.
msg_t *msg_move(msg_t *msg);
// Closes the descriptors of a message that could not be sent.
void msg_close_fds(const msg_t *msg);

// Packs the fields as a map for the monitor: secrets redacted, and all text valid UTF-8.
void msg_pack_public(msgpack_packer *packer, const msg_t *msg);
void packer_init(msgpack_packer *packer, buf_t *out);
void pack_text(msgpack_packer *packer, const char *text);
