#include "actors/runtime/hash_table.h"
#include "base/mem.h"
#include "tests/unit/unit.h"

enum {
    NAMES = 8
};

static int comparisons;

static int compare(const void *left, const void *right)
{
    comparisons++;
    return strcmp(left, right);
}

// Fills the table with names that all have one hash in CZMQ's own function, and counts how many
// keys it looks at to find each again.
static int cost_of_lookups(zhashx_t *table)
{
    char names[NAMES][16];
    zhashx_set_key_comparator(table, compare);
    for (int i = 0; i < NAMES; i++) {
        snprintf(names[i], sizeof names[i], "apbPa0%s%s%s", i & 4 ? "fW" : "a0",
                 i & 2 ? "bS" : "a0", i & 1 ? "fW" : "a0");
        assert_int_equal(zhashx_insert(table, names[i], names[i]), 0);
    }
    comparisons = 0;
    for (int i = 0; i < NAMES; i++)
        assert_ptr_equal(zhashx_lookup(table, names[i]), names[i]);
    zhashx_destroy(&table);
    return comparisons;
}

// Chance puts some in one chain. A chain of all would have to outlast each doubling of the table.
TEST(names_that_were_made_to_collide_do_not)
{
    const int one_chain = NAMES * (NAMES + 1) / 2;
    assert_int_equal(cost_of_lookups(zhashx_new()), one_chain);
    assert_in_range(cost_of_lookups(hash_table_new()), NAMES, one_chain - 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_that_were_made_to_collide_do_not),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
