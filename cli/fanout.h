// Slow work on several servers at once, where a dead one must still cost only a short timeout.
#pragma once

#include "base/strv.h"
#include "cli/api.h"

// Sends each server of the survey its own path, with the survey's method and timeout, but first
// asks which of them answer at all. A server whose path is "" keeps the answer that it has.
void fanout_run(api_survey_t *survey, const strv_t *paths);
// The same with one path for all.
void fanout_run_all(api_survey_t *survey, const char *path);
