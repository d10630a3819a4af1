// What each shell loads. A script knows no commands: it passes the line to `shed __complete`.
//
// That prints "words", "files" or "directories", and then a line for each word that fits, with its
// meaning after a tab. Installed scripts outlive the program that printed them, so this is fixed.
#pragma once

typedef struct {
    const char *shell, *text;
} completion_script_t;

// Ends with a zeroed entry.
extern const completion_script_t completion_scripts[];
