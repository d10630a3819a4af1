// What shed-image tells its parent, and how it learns that it is to stop (proto/oci_tool.h). Any
// thread may call these.
#pragma once

#include "proto/oci.h"

void report_begin(void);
void report_step(const char *format, ...) PRINTF_LIKE(1, 2);
// `status` is "downloading", "uploading", "exists" or "done".
void report_blob(const oci_blob_t *blob, const char *status, int64_t current);
// Takes the result, and returns once the parent has read it.
void report_result(json_t *result);
void report_error(const err_t *err);

void report_cancel(void);
bool report_cancelled(void);
// Fails as soon as the work is cancelled.
bool report_pause(int64_t ms, err_t *err);
