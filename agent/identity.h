// The files in /etc that say which machine this is. What the user changed in them is kept.
#pragma once

#include "base/err.h"

// Brings hostname, hosts, machine-id and, if `dns` is not NULL, resolv.conf up to date, and returns
// the host name to use. A file that cannot be written is a warning, and is tried at the next boot.
// A disk that last had another `name` or `id`, which may be NULL, is a copy and gets new ones.
char *identity_write(const char *etc, const char *name, const char *id, const char *dns);
// Names a DNS server that became known later, unless the user has made resolv.conf their own.
void identity_set_resolver(const char *etc, const char *dns);
// Replaces a world-readable file unless it holds `text` already. The boot cannot wait for the
// disk, so unlike file_replace() this flushes nothing, and a power cut can leave the file empty.
// It is for files that every boot mends.
bool identity_put_file(const char *path, const char *text, err_t *err);
