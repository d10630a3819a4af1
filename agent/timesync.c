#include "agent/timesync.h"

#include <errno.h>
#include <string.h>
#include <sys/timex.h>

#include "base/clock.h"
#include "base/log.h"

#define SECOND_US INT64_C(1000000)
// The kernel slews half a millisecond a second, so this much takes over three minutes.
#define SLEW_MAX_US INT64_C(100000)

correction_t timesync_judge(int64_t host_us, int64_t guest_us, int64_t round_trip_us)
{
    // The host's time is now between `host_us` and a round trip later. Moving only to the nearer
    // end of that span can never make the clock worse, however lopsided the trip was.
    int64_t offset_us = 0;
    if (guest_us < host_us)
        offset_us = host_us - guest_us;
    else if (guest_us > host_us + round_trip_us)
        offset_us = host_us + round_trip_us - guest_us;
    return (correction_t){.step = llabs(offset_us) > SLEW_MAX_US, .offset_us = offset_us};
}

int64_t timesync_apply(int64_t host_us, int64_t round_trip_us)
{
    correction_t correction = timesync_judge(host_us, clock_wall_us(), round_trip_us);
    // This replaces any slew that is still under way.
    struct timex change = {.modes = ADJ_OFFSET_SINGLESHOT,
                           .offset = correction.step ? 0 : correction.offset_us};
    adjtimex(&change);
    if (!correction.step)
        return 0;
    int64_t fraction = (correction.offset_us % SECOND_US + SECOND_US) % SECOND_US;
    change = (struct timex){.modes = ADJ_SETOFFSET,
                            .time = {(correction.offset_us - fraction) / SECOND_US, fraction}};
    if (adjtimex(&change) >= 0)
        return correction.offset_us;
    log_warn("cannot set the clock: %s", strerror(errno));
    return 0;
}
