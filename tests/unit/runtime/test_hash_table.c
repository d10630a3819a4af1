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

// Of names that all have one hash in CZMQ's own function, enters all but the first. Returns how
// many a search for that one is compared with.
static int longest_search(zhashx_t *table)
{
    char names[NAMES][16];
    zhashx_set_key_comparator(table, compare);
    for (int i = 0; i < NAMES; i++)
        snprintf(names[i], sizeof names[i], "apbPa0%s%s%s", i & 4 ? "fW" : "a0",
                 i & 2 ? "bS" : "a0", i & 1 ? "fW" : "a0");
    for (int i = 1; i < NAMES; i++)
        assert_int_equal(zhashx_insert(table, names[i], names[i]), 0);
    comparisons = 0;
    assert_null(zhashx_lookup(table, names[0]));
    const int compared = comparisons;
    assert_ptr_equal(zhashx_lookup(table, names[1]), names[1]);
    zhashx_destroy(&table);
    return compared;
}

// Chance puts some in one chain. A chain of all would have to outlast each doubling of the table.
TEST(names_that_were_made_to_collide_do_not)
{
    assert_int_equal(longest_search(zhashx_new()), NAMES - 1);
    assert_true(longest_search(hash_table_new()) < NAMES - 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_that_were_made_to_collide_do_not),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
