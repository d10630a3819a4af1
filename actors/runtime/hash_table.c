// A key's bytes are the coefficients of a polynomial, and its hash is the value at a secret point.
// Two keys of n bytes agree at no more than n of the 2^61 - 1 points, however they were chosen.
#include "actors/runtime/hash_table.h"

#include <pthread.h>

#include "base/os.h"

#define PRIME_BITS 61
#define PRIME ((UINT64_C(1) << PRIME_BITS) - 1)

static uint64_t point;

static void choose_point(void)
{
    os_random(&point, sizeof point);
    point %= PRIME;
}

static size_t hash(const void *key)
{
    uint64_t value = 0;
    for (const unsigned char *byte = key; *byte; byte++) {
        // 2^61 is 1 modulo the prime, so the high bits are added to the low ones.
        __uint128_t product = (__uint128_t)(value + *byte) * point;
        value = (uint64_t)(product & PRIME) + (uint64_t)(product >> PRIME_BITS);
        value = (value & PRIME) + (value >> PRIME_BITS);
    }
    return value;
}

zhashx_t *hash_table_new(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, choose_point);
    zhashx_t *table = zhashx_new();
    zhashx_set_key_hasher(table, hash);
    return table;
}
