// Carries 9P2000.L between one guest and its file server.
#pragma once

#include "base/buf.h"
#include "base/err.h"

enum {
    NINEP_MESSAGE_MAX = 1 << 20 // what guests ask for; the server may offer less
};

// Waits for the server's answer to a Tversion.
bool ninep_greet(int server, err_t *err);
// Moves the whole messages of `from` to `to`. Guests attach to a tree with no name, as each of
// their users, and diod takes neither: every attach becomes the owner's, to "/". False if a message
// has an impossible size.
bool ninep_adapt(buf_t *from, buf_t *to);
// Serves the first caller from the IPv4 address `guest`, and hangs up on every other. Lasts until
// the server ends, and says so in `err`. It confines the process first.
void ninep_relay(int listener, const char *guest, int server, err_t *err);
