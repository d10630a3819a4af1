// Keeps other people's text harmless in JSON, logs, terminals and shells.
#pragma once

#include <stdint.h>

#include "base/mem.h"

typedef enum {
    TEXT_ONE_LINE, // newlines and tabs become spaces
    TEXT_LINES,    // newlines and tabs stay
} text_shape_t;

// The length of the well-formed UTF-8 character at `bytes`, or 0 if there is none.
size_t utf8_width(const char *bytes, size_t length);
bool utf8_valid(const char *bytes, size_t length);

// A copy that is valid UTF-8 and cannot steer a terminal: escape sequences and carriage returns
// are dropped, and other control characters and stray bytes become U+FFFD.
char *text_clean(const char *bytes, size_t length, text_shape_t shape);
// The length of the longest prefix of at most `limit` bytes that splits no character.
size_t text_fit(const char *text, size_t limit);
// Cuts ASCII white space from both ends, in place, and returns the new start.
char *text_trim(char *text);
// `text` as one word of a POSIX shell.
char *text_shell_quote(const char *text);
// The candidate that `word` is most likely a misspelling of, or NULL if none is close.
const char *text_nearest(const char *word, const char *const *candidates);
// Reads a whole string as a decimal number from `min` to `max`.
bool text_to_int(const char *text, int64_t min, int64_t max, int64_t *value);
