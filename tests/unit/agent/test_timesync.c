// A correction never makes the clock worse.
#include <stdlib.h>

#include "agent/timesync.h"
#include "tests/unit/unit.h"

TEST(a_clock_that_may_be_right_is_left_alone)
{
    correction_t correction = timesync_judge(1000000, 3000000, 5000000);
    assert_false(correction.step);
    assert_int_equal(correction.offset_us, 0);
}

TEST(small_offsets_are_slewed_and_large_ones_stepped)
{
    correction_t behind = timesync_judge(1020000, 1000000, 1000);
    assert_true(!behind.step && behind.offset_us == 20000);
    correction_t ahead = timesync_judge(1000000, 9000000, 1000);
    assert_true(ahead.step && ahead.offset_us == -7999000);
}

TEST(the_error_never_grows_and_ends_within_the_round_trip)
{
    uint32_t seed = 3;
    for (int round = 0; round < 10000; round++) {
        const int64_t now = INT64_C(1800000000000000);
        int64_t there = unit_random(&seed) % 500000, back = unit_random(&seed) % 500000;
        int64_t error = (int64_t)(unit_random(&seed) % 4000000) - 2000000;
        int64_t left = error + timesync_judge(now - back, now + error, there + back).offset_us;
        assert_true(llabs(left) <= llabs(error) && llabs(left) <= there + back);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_clock_that_may_be_right_is_left_alone),
        cmocka_unit_test(small_offsets_are_slewed_and_large_ones_stepped),
        cmocka_unit_test(the_error_never_grows_and_ends_within_the_round_trip),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
