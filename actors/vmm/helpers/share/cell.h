// Where a file server runs: namespaces whose only user is the directory's owner.
#pragma once

#include "base/err.h"

// Where the file server finds the directory. It covers a folder that every host has.
#define CELL_SOURCE "/dev/shm"

// For the first process of new user, mount and PID namespaces, once its ids are mapped. Shares the
// working directory, and leaves the process ready to execute the file server.
bool cell_enter(bool readonly, bool privileged_owner, err_t *err);

// These are for a file server that builds no sandbox of its own.

// Gives up every capability but those over the owner's files.
bool cell_keep_file_powers(err_t *err);
// Makes the directory the root of every process in the cell, with nothing in it executable. The
// host's other files are gone from then on.
bool cell_seal(err_t *err);
