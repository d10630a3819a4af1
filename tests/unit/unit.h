// What every unit test includes: cmocka, and a few helpers.
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

// Declares a test that takes no fixture.
#define TEST(name) static void name(void **state __attribute__((unused)))

#define assert_contains(text, part) unit_contains(text, part, __FILE__, __LINE__)
void unit_contains(const char *text, const char *part, const char *file, int line);

// A path in a scratch folder that is removed when the program exits. The caller frees it.
char *unit_path(const char *name);

// The next number of a repeatable sequence, for property tests. `seed` must not start at 0.
uint32_t unit_random(uint32_t *seed);
