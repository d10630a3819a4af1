// diod, the 9P server, in a cell (cell.h). By itself it confines nothing: it joins the names that a
// client sends to a path, and follows every symlink and "..".
#pragma once

#include "base/err.h"

// Starts it, and makes the directory its root and the caller's. Returns the connection to it.
int diod_start(const char *program, err_t *err);
