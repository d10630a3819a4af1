#include "proto/oci_tool.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/proc.h"
#include "proto/errors.h"

#define TOOL_TIMEOUT_MS (MINUTE_MS * 60 * 24)

typedef struct {
    const oci_tool_t *tool;
    int tether;
    json_t *result, *error;
} run_t;

static void on_line(void *context, const char *line)
{
    run_t *run = context;
    const oci_tool_t *tool = run->tool;
    err_t ignored;
    autojson json_t *event = json_parse_object(line, strlen(line), &ignored);
    if (!event || run->result || run->error)
        return;
    run->error = json_incref(json_object_get(event, "error"));
    run->result = json_incref(json_object_get(event, "result"));
    if (run->result && tool->on_result)
        tool->on_result(tool->context, run->result);
    if (run->result || run->error)
        fd_close(&run->tether);
    else if (tool->on_progress)
        tool->on_progress(tool->context, event);
}

static bool is_cancelled(void *context)
{
    const oci_tool_t *tool = ((run_t *)context)->tool;
    return tool->cancelled && tool->cancelled(tool->context);
}

json_t *oci_tool_run(const oci_tool_t *tool, err_t *err)
{
    autofree char *program = proc_find_own("shed-image", err);
    int ends[2];
    if (!program)
        return NULL;
    if (pipe2(ends, O_CLOEXEC) != 0) {
        err_errno(err, "cannot run %s", program);
        return NULL;
    }
    autoclose int theirs = ends[0];
    autostrv strv_t argv = {0};
    strv_add(&argv, program);
    oci_tool_flag(&argv, "store", tool->store);
    strv_extend(&argv, tool->arguments);
    run_t run = {.tool = tool, .tether = ends[1]};
    const proc_watch_t watch = {.timeout_ms = TOOL_TIMEOUT_MS,
                                .on_line = on_line,
                                .cancelled = is_cancelled,
                                .context = &run};
    bool clean = proc_run(&(proc_spec_t){.argv = strv_view(&argv), .fds = {theirs, tool->archive}},
                          &watch, err);
    fd_close(&run.tether);
    if (run.error)
        err_code(err, error_from_name(json_get_string(run.error, "code")), "%s",
                 json_get_string(run.error, "message"));
    else if (clean && !run.result)
        err_set(err, "%s ended without a result", program);
    if (!clean)
        json_release(&run.result);
    json_decref(run.error);
    return run.result;
}

void oci_tool_flag(strv_t *arguments, const char *name, const char *value)
{
    if (!str_empty(value))
        strv_addf(arguments, "--%s=%s", name, value);
}
