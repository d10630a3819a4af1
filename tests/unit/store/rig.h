// A store actor in a scratch folder, with a stand-in for the build program, and a way to ask it.
#pragma once

#include "actors/runtime/runtime.h"
#include "tests/unit/unit.h"

typedef struct {
    ask_t *ask;
    char progress[4096]; // a line each
    char digest[80], lower[512], kernel[512], modules[512];
    err_t err; // if `digest` is empty
} call_t;

// The fixture. A test runs in the scratch folder, which holds `state`, `cache` and `recipe`.
int rig_start(void **state);
int rig_end(void **state);
void rig_stop_store(void);
void rig_start_store(const char *state_dir, const char *cache_dir);

// The recipe adds its pid to `builds`, runs `commands`, and writes `content` into each file.
void rig_recipe(const char *content, const char *commands);
// For `commands`: reports "held", then waits until the file `gate` exists.
#define HOLD "echo 'progress: held'; until [ -e gate ]; do sleep 0.01; done"

void call_begin(call_t *call, const char *ref);
void call_await_progress(call_t *call, const char *text);
// Waits for the answer, and tells whether it is an image.
bool call_end(call_t *call);
bool call_run(call_t *call, const char *ref);
// Asks for the 9P kernel, and tells whether that is the answer.
bool call_for_kernel(call_t *call);

// Runs shell commands, which must succeed; the second form retries until they do.
void shell(const char *format, ...) PRINTF_LIKE(1, 2);
void shell_eventually(const char *commands);
