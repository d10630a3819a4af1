// Host names, as guests claim them and as clients ask for them.
#pragma once

#include "base/mem.h"

// To lower case and without a final dot, in place.
void hostname_fold(char *name);
// The folded name in a Host header, without its port. The caller frees it.
char *hostname_from_header(const char *host);
// Whether a folded name is made of DNS labels, and is no IP address.
bool hostname_valid(const char *name);
// Whether `name` is `domain`, or lies below it.
bool hostname_within(const char *name, const char *domain);
// Whether it is SHED.localhost, or lies below that.
bool hostname_of_shed(const char *name, const char *shed);
// Whether its first label is a number.
bool hostname_begins_with_port(const char *name);
