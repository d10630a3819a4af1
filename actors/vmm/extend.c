#include "actors/vmm/extend.h"

#include "actors/vmm/foreign.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/text.h"
#include "proto/bundled.h"

#define PROGRAM_MAX (16 * MIB)

enum {
    REASON_BYTES = 600
};

static bool deliver(lifecycle_t *shed, const strv_t *argv, int64_t timeout_ms, err_t *err)
{
    autofree char *path = proc_find_own(BUNDLED_PROGRAM, err);
    autobuf buf_t program = {0};
    if (!path || !file_read(path, PROGRAM_MAX, &program, err))
        return false;
    automsg msg_t *reply =
        worker_call(shed->worker, ACTOR_EDGE,
                    MSG(guest_run, .name = shed->record.name, .argv = strv_view(argv),
                        .input = {buf_data(&program), buf_len(&program)}, .root = true),
                    timeout_ms, err);
    if (!reply)
        return false;
    const msg_guest_result_t *result = MSG_AS(guest_result, reply);
    if (result->status == 0)
        return true;
    autofree char *said = text_clean(result->errors.data, result->errors.length, TEXT_ONE_LINE);
    said[text_fit(said, REASON_BYTES)] = '\0';
    // That is the status of an agent that does not know the command.
    if (result->status == 2)
        return err_set(err, "restart the shed to give it the server's agent");
    // The guest's words go to the user, and not to the server's log.
    worker_report(shed->worker, MSG(guest_line, .text = text_trim(said)));
    return err_set(err, BUNDLED_PROGRAM " failed with status %" PRId64, result->status);
}

void extend_guest(lifecycle_t *shed, int64_t timeout_ms)
{
    const strv_t *enabled = &actor_config(shed->worker)->extensions;
    autostrv strv_t argv = {0};
    strv_extend(&argv, STRINGS("/run/shed/shed-agent", "extend"));
    size_t bare = argv.count;
    for (size_t i = 0; i < enabled->count; i++)
        if (extension_is_bundled(enabled->items[i]))
            strv_add(&argv, enabled->items[i]);
    err_t err;
    if (argv.count > bare && !foreign_runs(shed) && !deliver(shed, &argv, timeout_ms, &err) &&
        err.code != ERR_CANCELLED)
        worker_warn(shed->worker, "shed '%s': its extensions are not all set up: %s",
                    shed->record.name, err.text);
}
