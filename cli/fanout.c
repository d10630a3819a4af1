#include "cli/fanout.h"

// Replaces the answer of each server that is `wanted`. Those that fail are wanted no more.
static void ask(api_survey_t *survey, bool *wanted, api_survey_t *part, const strv_t *paths)
{
    for (size_t i = 0; i < survey->count; i++) {
        if (!wanted[i])
            continue;
        api_survey_add(part, survey->answers[i].server);
        part->answers[part->count - 1].path = paths ? paths->items[i] : NULL;
    }
    api_survey_run(part, "info");
    for (size_t i = 0, next = 0; i < survey->count; i++) {
        if (!wanted[i])
            continue;
        const api_answer_t *got = &part->answers[next++];
        json_decref(survey->answers[i].body);
        survey->answers[i].body = json_incref(got->body);
        survey->answers[i].err = got->err;
        wanted[i] = got->body;
    }
}

void fanout_run(api_survey_t *survey, const strv_t *paths)
{
    autofree bool *wanted = xcalloc(survey->count + 1, sizeof *wanted);
    for (size_t i = 0; i < survey->count; i++)
        wanted[i] = *paths->items[i];
    autosurvey api_survey_t roll_call = {0};
    autosurvey api_survey_t work = {.method = survey->method, .timeout_ms = survey->timeout_ms};
    if (survey->count > 1)
        ask(survey, wanted, &roll_call, NULL);
    ask(survey, wanted, &work, paths);
}

void fanout_run_all(api_survey_t *survey, const char *path)
{
    autostrv strv_t paths = {0};
    while (paths.count < survey->count)
        strv_add(&paths, path);
    fanout_run(survey, &paths);
}
