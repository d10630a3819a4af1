#include "extensions/credentials/host/helper.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "extensions/credentials/host/call.h"

bool helper_run(const char *const *argv, const char *input, int64_t deadline_ms, buf_t *output,
                err_t *err)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return err_errno(err, "cannot run %s", argv[0]);
    autoclose int reader = ends[0], quiet = open("/dev/null", O_WRONLY | O_CLOEXEC);
    fd_write_all(ends[1], input, strlen(input));
    close(ends[1]);
    const proc_spec_t spec = {.argv = argv, .input = reader, .errors = quiet};
    const proc_watch_t watch = {
        .timeout_ms = clock_ms_until(deadline_ms), .output = output, .cancelled = calls_cancelled};
    if (proc_run(&spec, &watch, err))
        return true;
    return buf_len(output) ? err_set(err, "%s failed; run it by hand to see why", argv[0]) : false;
}
