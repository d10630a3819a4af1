// What differs between releases of QEMU, as the installed one's -help tells it.
#pragma once

#include "base/err.h"

typedef struct {
    // -run-with took over from -chroot in QEMU 9, and from -runas in QEMU 10.
    bool has_chroot, has_runas;
    // Before 8.1, one emulated processor can keep running its translation of code that another has
    // rewritten. Linux rewrites itself whenever a feature is switched, and then hangs for good.
    bool emulates_in_parallel;
} qemu_edition_t;

// QEMU takes 30 ms to answer, so it is asked again only when its file has changed.
bool qemu_edition_ask(const char *program, qemu_edition_t *edition, err_t *err);
// Adds what one line of the help says.
void qemu_edition_note(qemu_edition_t *edition, const char *line);
