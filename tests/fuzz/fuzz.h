// What every fuzz target includes. A target defines `fuzz_parsers` and `fuzz_words`; an input's
// first byte, a letter from 'a' on, chooses the parser that gets the rest.
#pragma once

#include <ev.h>
#include <stdint.h>
#include <string.h>

#include "base/buf.h"
#include "base/err.h"
#include "base/strv.h"

typedef struct {
    const char *bytes;
    size_t length;
} input_t;

#define BYTES(literal)                                                                             \
    {                                                                                              \
        literal, sizeof(literal) - 1                                                               \
    }
#define SEEDS(...) ((const input_t[]){__VA_ARGS__, {0}})

typedef struct {
    // Nothing can be read past the input's end, not even a NUL.
    void (*check)(input_t input);
    const input_t *seeds;
    void (*make_seeds)(void); // for those that are easier built than spelled: calls fuzz_seed()
} fuzz_parser_t;

// Each ends with a zeroed entry.
extern const fuzz_parser_t fuzz_parsers[];
extern const char *const fuzz_words[];

void fuzz_seed(const void *bytes, size_t length);

// Ends the run with a finding unless the property holds.
#define CHECK(property) ((property) ? (void)0 : fuzz_fail(#property, __FILE__, __LINE__))
_Noreturn void fuzz_fail(const char *property, const char *file, int line);
// An error for a person says something, in valid UTF-8.
void check_error(const err_t *err);
bool same_bytes(const buf_t *one, const buf_t *other);
bool same_strings(const strv_t *one, const strv_t *other);

input_t input_of(const buf_t *buf);
// The input up to its first NUL. The caller frees it.
char *input_text(input_t input);
// These remove what they return from the front, and give less, or zeros, once it runs out.
input_t input_take(input_t *input, size_t length);
uint64_t input_number(input_t *input, size_t bytes);
// A piece as a network might deliver it: of one byte or more, cut where the content decides.
input_t input_piece(input_t *input);

// The steady clock stands still, so that no timer fires by chance. This moves it.
void fuzz_pass_time(int64_t ms);
// Runs the loop until it has nothing to do. One that would spin is a finding.
void fuzz_run_loop(struct ev_loop *loop);
// Two connected sockets that never block.
void fuzz_socket_pair(int *one, int *other);
// Appends all that has arrived, and tells whether the stream has ended.
bool fuzz_receive(int fd, buf_t *bytes);
// Compared before and after, it shows a leak.
size_t fuzz_count_fds(void);

// A path in a scratch folder that is removed at the end. It is valid until the next call.
const char *fuzz_path(const char *name);
// Makes the input the content of fuzz_path(name), and returns that.
const char *fuzz_file(const char *name, input_t input);
