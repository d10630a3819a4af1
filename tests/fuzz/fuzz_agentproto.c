// The frames between the server and a guest's agent.
#include "proto/agentproto.h"
#include "tests/fuzz/fuzz.h"

// What a reader of a stream has seen: each whole frame, and each byte of output with its type.
typedef struct {
    frame_stream_t stream;
    buf_t in, seen;
    bool refused;
} reader_t;

static void read_more(reader_t *reader, input_t bytes)
{
    buf_append(&reader->in, bytes.bytes, bytes.length);
    frame_t frame;
    frame_status_t status;
    while ((status = frame_next(&reader->stream, &reader->in, &frame)) == FRAME_READY) {
        if (frame.type != FRAME_DATA && frame.type != FRAME_STDERR)
            frame_append(&reader->seen, frame.type, frame.payload, frame.length);
        else
            for (size_t i = 0; i < frame.length; i++)
                buf_append(&reader->seen, (char[]){(char)frame.type, frame.payload[i]}, 2);
    }
    reader->refused = status == FRAME_TOO_LARGE;
}

static void check_splitting(input_t input)
{
    reader_t whole = {0}, split = {0};
    read_more(&whole, input);
    while (input.length > 0 && !split.refused)
        read_more(&split, input_piece(&input));
    CHECK(whole.refused == split.refused && same_bytes(&whole.seen, &split.seen));
    buf_free(&whole.in);
    buf_free(&whole.seen);
    buf_free(&split.in);
    buf_free(&split.seen);
}

static void check_frames(input_t input)
{
    autobuf buf_t in = {0}, out = {0};
    buf_append(&in, input.bytes, input.length);
    for (frame_t frame; frame_peek(&in, &frame) == FRAME_READY; frame_consume(&in, &frame))
        frame_append(&out, frame.type, frame.payload, frame.length);
    CHECK(buf_len(&out) + buf_len(&in) == input.length);
    CHECK(memcmp(buf_data(&out), input.bytes, buf_len(&out)) == 0);
    check_splitting(input);
}

static frame_t only_frame(const buf_t *buf)
{
    frame_t frame;
    CHECK(frame_peek(buf, &frame) == FRAME_READY);
    CHECK(FRAME_HEADER_SIZE + frame.length == buf_len(buf));
    return frame;
}

static void check_request_survives(const exec_request_t *sent)
{
    err_t err;
    autobuf buf_t wire = {0};
    CHECK(exec_request_append(&wire, sent, &err));
    frame_t frame = only_frame(&wire);
    autoexec exec_request_t got = {0};
    CHECK(exec_request_decode(&frame, &got, &err));
    CHECK(same_strings(&sent->cmd, &got.cmd) && same_strings(&sent->env, &got.env));
    CHECK(str_empty(sent->working_dir) ? !got.working_dir
                                       : str_equal(sent->working_dir, got.working_dir));
    CHECK(sent->tty == got.tty && sent->rows == got.rows && sent->cols == got.cols);
    CHECK(sent->split_stderr == got.split_stderr && sent->root == got.root);
}

static void check_request(input_t input)
{
    err_t err;
    autoexec exec_request_t request = {0};
    if (exec_request_decode(&(frame_t){0, input.length, input.bytes}, &request, &err)) {
        check_request_survives(&request);
    } else {
        check_error(&err);
        CHECK(!request.cmd.count && !request.env.count && !request.working_dir);
    }
}

// Any bytes but NUL reach the guest as they are.
static void check_words(input_t input)
{
    autoexec exec_request_t request = {.working_dir = input_text(input)};
    for (int i = 0; input.length > 0; i++) {
        autofree char *word = input_text(input);
        strv_add(i % 2 ? &request.env : &request.cmd, word);
        input_take(&input, strlen(word) + 1);
    }
    check_request_survives(&request);
}

static void check_numbers(input_t input)
{
    frame_t frame = {0, input.length, input.bytes}, again;
    autobuf buf_t resize = {0}, signal = {0}, code = {0};
    uint16_t rows, cols, rows_again, cols_again;
    int number, number_again;
    if (resize_decode(&frame, &rows, &cols)) {
        resize_append(&resize, rows, cols);
        again = only_frame(&resize);
        CHECK(resize_decode(&again, &rows_again, &cols_again));
        CHECK(rows == rows_again && cols == cols_again);
    }
    if (signal_decode(&frame, &number)) {
        CHECK(number >= 1 && number <= 64);
        signal_append(&signal, number);
        again = only_frame(&signal);
        CHECK(signal_decode(&again, &number_again) && number == number_again);
    }
    if (exit_code_decode(&frame, &number)) {
        exit_code_append(&code, number);
        again = only_frame(&code);
        CHECK(exit_code_decode(&again, &number_again) && number == number_again);
    }
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_frames,
     .seeds = SEEDS(BYTES("\5\0\0\0\3out\7\0\0\0\3err\6\0\0\0\0\4\0\0\0\12{\"code\":0}"),
                    BYTES("\5\1\0\0\0long"), BYTES("\40\1\0\0\1"))},
    {.check = check_request,
     .seeds = SEEDS(BYTES("{\"cmd\":[\"ls\",\"-l\"],\"env\":[\"A=b\"],\"tty\":true,\"rows\":24,"
                          "\"cols\":80,\"working_dir\":\"/w\",\"stderr\":true,\"root\":false}"),
                    BYTES("{\"cmd\":null,\"cmd_hex\":[\"6cff\"],\"env_hex\":[\"413dfe\"],"
                          "\"working_dir_hex\":\"2f80\"}"))},
    {.check = check_words, .seeds = SEEDS(BYTES("caf\xc3\xa9\0A=\xff\0\x1b[0m\"\\"))},
    {.check = check_numbers,
     .seeds = SEEDS(BYTES("{\"rows\":24,\"cols\":65535,\"signal\":15,\"code\":-1}"))},
    {0},
};

const char *const fuzz_words[] = {"null",  "true",       "[]",  "{}",      "\\u0000", "\\ud800",
                                  "65536", "2147483648", "1e3", "_hex\":", NULL};
