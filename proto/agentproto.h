// The frames that the server and a guest's agent exchange: a type byte, a big-endian 32-bit
// length, and that many bytes of payload. docs/guest.md describes the conversations.
#pragma once

#include <stdint.h>

#include "base/buf.h"
#include "base/err.h"
#include "base/strv.h"

// In a guest's /etc: the ENV of a plain image, each "NAME=value" ended by a NUL.
#define IMAGE_ENV_FILE "shed-image.env"

enum {
    AGENT_PORT_EXEC = 1024,
    AGENT_PORT_MESSAGES = 1026,
    AGENT_PORT_PROXY = 1028,

    AGENT_BEAT_MS = 15000, // between heartbeats, and between keep-alives of a silent command

    INPUT_ROOM_BYTES = 256 * 1024,

    FRAME_HEADER_SIZE = 5,
    FRAME_PAYLOAD_MAX = 16 * 1024 * 1024,
    CONTROL_FRAME_MAX = 64 * 1024, // of any from a command but its output, which is not held whole
};

typedef enum {
    FRAME_EXEC_REQUEST = 0x01,
    FRAME_RESIZE = 0x02,
    FRAME_SIGNAL = 0x03,
    FRAME_EXIT_CODE = 0x04,
    FRAME_DATA = 0x05,
    FRAME_STDIN_EOF = 0x06,
    FRAME_STDERR = 0x07,
    FRAME_STDOUT_CLOSED = 0x08, // from the host: nobody reads stdout any more
    FRAME_OUTPUT_EOF = 0x09,    // from the agent: the output has ended, but the process runs on
    FRAME_INPUT_ROOM = 0x0a,    // the host asks for these once; each grants INPUT_ROOM_BYTES
    FRAME_MESSAGE = 0x20,       // holds an envelope
} frame_type_t;

typedef struct {
    uint8_t type; // a frame_type_t, or one that we do not know
    size_t length;
    const char *payload; // inside the buffer that it was read from, until that next grows
} frame_t;

typedef enum {
    FRAME_INCOMPLETE, // read more and ask again
    FRAME_READY,
    FRAME_TOO_LARGE, // drop the connection
} frame_status_t;

// Looks at the first header in `in`, whose payload need not have arrived.
frame_status_t frame_peek_header(const buf_t *in, frame_t *frame);
// Looks at the first whole frame in `in`; frame_consume() then removes it.
frame_status_t frame_peek(const buf_t *in, frame_t *frame);
void frame_consume(buf_t *in, const frame_t *frame);

// Where a stream stands within a frame that is passed on in pieces. It starts zeroed.
typedef struct {
    uint8_t type;
    size_t left;
} frame_stream_t;

// Removes the next frame from `in`. Data and Stderr frames come in pieces, as much as has arrived,
// so that they are never held whole; all others come whole.
frame_status_t frame_next(frame_stream_t *stream, buf_t *in, frame_t *frame);

// Fills in FRAME_HEADER_SIZE bytes, for a caller that has read a payload into place behind them.
void frame_write_header(char *header, frame_type_t type, size_t length);
// `length` is at most FRAME_PAYLOAD_MAX.
void frame_append(buf_t *out, frame_type_t type, const void *payload, size_t length);
// Fails if `text` is too large for a frame.
bool frame_append_text(buf_t *out, frame_type_t type, const char *text, err_t *err);

// Its strings may hold any bytes but NUL.
typedef struct {
    strv_t cmd; // empty for the login shell
    strv_t env; // "NAME=VALUE"
    char *working_dir;
    bool tty;
    uint16_t rows, cols;
    bool split_stderr; // "stderr": send stderr as FRAME_STDERR
    bool root;         // run as root, though still with the user's environment
} exec_request_t;

#define autoexec __attribute__((cleanup(exec_request_free)))
void exec_request_free(exec_request_t *request);

// Each of these appends a whole frame, or reads the payload of one.
bool exec_request_append(buf_t *out, const exec_request_t *request, err_t *err);
// After a failure `request` is zeroed.
bool exec_request_decode(const frame_t *frame, exec_request_t *request, err_t *err);
void resize_append(buf_t *out, uint16_t rows, uint16_t cols);
bool resize_decode(const frame_t *frame, uint16_t *rows, uint16_t *cols);
// Signals have Linux's numbers. Decoding fails outside 1 to 64.
void signal_append(buf_t *out, int number);
bool signal_decode(const frame_t *frame, int *number);
void exit_code_append(buf_t *out, int code);
bool exit_code_decode(const frame_t *frame, int *code);
