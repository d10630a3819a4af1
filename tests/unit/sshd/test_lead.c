#include "actors/sshd/lead.h"
#include "tests/unit/unit.h"

enum {
    WINDOW = 2 * 1024 * 1024,
    LOT = 32 * 1024,
    NEAR_US = 0,
    START_MS = 1000,
};

// Sends until no more is allowed, with nothing acknowledged, and returns what is left of `window`.
static uint32_t flood(lead_t *lead, uint32_t window, int64_t round_trip_us, int64_t now_ms)
{
    for (size_t count; (count = lead_allow(lead, LOT, window, round_trip_us, now_ms));)
        window -= (uint32_t)count;
    return window;
}

TEST(the_lead_grows_with_the_round_trip)
{
    assert_int_equal(WINDOW - flood(&(lead_t){0}, WINDOW, NEAR_US, START_MS), LEAD_LEAST_BYTES);
    assert_in_range(WINDOW - flood(&(lead_t){0}, WINDOW, 500, START_MS), LEAD_LEAST_BYTES + 500000,
                    LEAD_LEAST_BYTES + 500000 + LOT);
    assert_int_equal(flood(&(lead_t){0}, WINDOW, 2000, START_MS), 0);
    assert_int_equal(flood(&(lead_t){0}, WINDOW, LEAD_UNLIMITED, START_MS), 0);
}

TEST(the_window_is_never_exceeded)
{
    lead_t lead = {0};
    assert_int_equal(lead_allow(&lead, LOT, 100, NEAR_US, START_MS), 100);
    assert_int_equal(lead_allow(&lead, LOT, 0, NEAR_US, START_MS), 0);
    assert_int_equal(lead.held_ms, 0);
}

TEST(a_client_that_acknowledges_slowly_keeps_the_short_lead)
{
    lead_t lead = {0};
    uint32_t left = flood(&lead, WINDOW, NEAR_US, START_MS);
    for (int64_t turn = 1; turn < 10; turn++)
        assert_int_equal(
            flood(&lead, left + LOT, NEAR_US, START_MS + turn * (LEAD_PATIENCE_MS - 1)), left);
}

TEST(a_silent_client_gets_its_whole_window)
{
    lead_t lead = {0};
    uint32_t left = flood(&lead, WINDOW, NEAR_US, START_MS);
    assert_int_equal(flood(&lead, left, NEAR_US, START_MS + LEAD_PATIENCE_MS - 1), left);
    assert_int_equal(lead.held_ms, START_MS);
    assert_int_equal(flood(&lead, left, NEAR_US, START_MS + LEAD_PATIENCE_MS), 0);
    assert_int_equal(lead.held_ms, 0);
    assert_int_equal(flood(&lead, WINDOW, NEAR_US, START_MS + LEAD_PATIENCE_MS), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_lead_grows_with_the_round_trip),
        cmocka_unit_test(the_window_is_never_exceeded),
        cmocka_unit_test(a_client_that_acknowledges_slowly_keeps_the_short_lead),
        cmocka_unit_test(a_silent_client_gets_its_whole_window),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
