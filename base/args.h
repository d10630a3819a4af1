// Command lines, parsed and explained from tables.
//
// A program is a tree of commands. A command's flags are valid anywhere after its word and before
// `--`, so the root's are global. Every command has -h and --help, and `help COMMAND` works.
//
//     static const args_command_t stop_command = {
//         .name = "stop",
//         .operands = "SHED",
//         .summary = "Stop a shed",
//         .flags = ARGS_FLAGS({"force", 'f', NULL, "Do not ask"}),
//         .examples = "shed stop web",
//         .run = run_stop,
//     };
#pragma once

#include <stdint.h>

#include "base/err.h"
#include "base/strv.h"

typedef struct args args_t;
typedef struct args_command args_command_t;

typedef struct {
    const char *name;  // without its dashes
    char letter;       // 0 for none
    const char *value; // what help calls its value; NULL for a switch
    const char *help;  // NULL hides the flag
} args_flag_t;

#define ARGS_FLAGS(...) ((const args_flag_t[]){__VA_ARGS__, {0}})
#define ARGS_COMMANDS(...) ((const args_command_t *const[]){__VA_ARGS__, NULL})

struct args_command {
    const char *name, *alias;
    // As help shows them, which also sets how many there may be: "SHED", "[SHED]", "FILE...".
    const char *operands;
    // Everything from the last named operand on is kept as typed, flags and `--` included.
    bool verbatim_tail;
    const char *summary;  // one line; NULL hides the command
    const char *details;  // paragraphs, already wrapped
    const char *examples; // one a line
    const args_flag_t *flags;
    const args_command_t *const *commands;
    // NULL for a mere group of commands.
    bool (*run)(const args_t *args, err_t *err);
};

enum {
    ARGS_DEPTH_MAX = 4 // of a table, counting its root
};

typedef struct {
    const args_flag_t *flag;
    const char *value; // NULL for a switch that is on; "false" for one that was turned off
} args_use_t;

struct args {
    const args_command_t *path[ARGS_DEPTH_MAX]; // from the root to the command that was named
    size_t depth;
    bool help; // help was asked for
    strv_t operands;
    args_use_t *uses;
    size_t use_count;
    void *context; // the program's own, for its handlers
};

#define autoargs __attribute__((cleanup(args_free)))

// Fills a zeroed `args`, which points into `argv`. After a mistake the remaining flags are still
// read, so the caller can report it in the way that they ask for.
bool args_parse(args_t *args, const args_command_t *root, int argc, char *const *argv, err_t *err);
// Calls the command's handler, or prints its help on stdout if that was asked for or it has none.
bool args_run(const args_t *args, err_t *err);
// The whole of main() for a helper whose stderr is a log. Returns the exit status.
int args_main(const args_command_t *root, int argc, char *const *argv);
// The help page of the command that was named. The caller frees it.
char *args_help(const args_t *args);
void args_free(args_t *args);

// What may stand where a word is being typed.
typedef struct {
    char *lead;        // the start of the word that is settled: "--server=", or ""
    const char *typed; // the rest of it
    strv_t choices;    // each command or flag that may come here, followed by its meaning
    char *kind;        // what help calls the operand or value that may, such as "SHED"; or NULL
} args_next_t;

// Parses all but the last of `words` into a zeroed `args`, passing over mistakes, and fills `next`
// for the last. Both point into `words`, which do not include the program's name.
void args_parse_partial(args_t *args, const args_command_t *root, const strv_t *words,
                        args_next_t *next);
void args_next_free(args_next_t *next);

// These take the long name of a flag that the command, or one above it, declares.

// How often the flag was given: 2 for -vv.
int args_count(const args_t *args, const char *name);
// The last value given, or NULL.
const char *args_value(const args_t *args, const char *name);
// Adds every value given, in order.
void args_values(const args_t *args, const char *name, strv_t *values);
// Leaves `*value` alone if the flag was not given.
bool args_int(const args_t *args, const char *name, int64_t min, int64_t max, int64_t *value,
              err_t *err);
// NULL past the last one.
const char *args_operand(const args_t *args, size_t index);
