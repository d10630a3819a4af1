// Child processes. Each leads a session of its own, with default signals and only the descriptors
// that it was given. Safe to use from any thread.
#pragma once

#include <stdint.h>
#include <sys/types.h>

#include "base/buf.h"
#include "base/err.h"

enum {
    PROC_FDS_MAX = 6 // with a daemon's gate they must end at 9, the last that sh can name
};

typedef struct {
    const char *const *argv;   // argv[0] is looked up on PATH
    const char *const *env;    // NULL for ours
    const char *cwd;           // NULL for ours
    int input, output;         // stdin; stdout and stderr. 0 for /dev/null
    int errors;                // stderr, if it is not to follow `output`
    int fds[PROC_FDS_MAX + 2]; // become 3, 4, ... in the child, up to the first 0
} proc_spec_t;

// How proc_run() follows its child.
typedef struct {
    int64_t timeout_ms;
    buf_t *output; // if set, gets the last 64 KiB of output
    void (*on_line)(void *context, const char *line);
    bool (*cancelled)(void *context); // asked ten times a second
    void *context;
} proc_watch_t;

// The path of a program on PATH or in an sbin folder, or NULL.
char *proc_find(const char *name);
// The path of a program that comes with shed: beside the running one, or in ../libexec/shed.
char *proc_find_own(const char *name, err_t *err);

// The caller reaps the child.
pid_t proc_spawn(const proc_spec_t *spec, err_t *err);
// Runs a child to its end. Any status but 0 is an error that ends with the child's last output.
// At the timeout or when cancelled, its whole process group is ended.
bool proc_run(const proc_spec_t *spec, const proc_watch_t *watch, err_t *err);
