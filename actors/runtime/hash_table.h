// Makes the zhashx_t for any strings that a client or a guest chooses.
//
// CZMQ doubles a table whenever a lookup meets a long chain, and its own hash function is easily
// made to collide: 25 such names take a gigabyte, and a few more abort the server.
#pragma once

#include <czmq.h>

zhashx_t *hash_table_new(void);
