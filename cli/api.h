// Requests to a shed server's HTTP API.
//
// A refusal by the server becomes an error with its code from proto/errors.h and its message. A
// route that the server lacks is ERR_NOT_FOUND.
#pragma once

#include "base/json.h"
#include "base/pin.h"
#include "proto/client_config.h"

typedef struct {
    const char *method;
    const char *path;   // after "/api/", with every name in it already checked
    const json_t *body; // may be NULL
    int64_t timeout_ms; // 0 for that of a quick question
    bool while_heard;   // in a long request, the timeout begins anew whenever the server sends
    // Makes it a long request, whose progress is shown if the server streams any. This sentence
    // ends the error if we hang up, on Ctrl-C or at the timeout, and says what that leaves.
    const char *if_abandoned;
    const char *if_slow; // advice to add at the timeout; may be NULL
    // Makes a long request a watch, which shows no progress: this gets the data of each event.
    void (*on_news)(void *context, const json_t *data);
    void *context;
    cert_pin_t *seen; // if set, gets the fingerprint of the server's certificate
} api_request_t;

// The server's answer, which is an empty object if it had no body.
json_t *api_call(const client_server_t *server, const api_request_t *request, err_t *err);
json_t *api_get(const client_server_t *server, const char *path, err_t *err);

// One question put to several servers at once.
typedef struct {
    const client_server_t *server;
    const char *path; // to ask of this one instead of the survey's; borrowed
    json_t *body;     // NULL if it failed
    err_t err;
} api_answer_t;

typedef struct {
    api_answer_t *answers;
    size_t count;
    const char *method; // NULL for GET
    bool identified;    // for "info": a secure server must accept our token, and then tells more
    int64_t timeout_ms; // 0 for the usual one
} api_survey_t;

#define autosurvey __attribute__((cleanup(api_survey_free)))

void api_survey_add(api_survey_t *survey, const client_server_t *server);
// With several servers, a dead one costs only a short timeout.
void api_survey_run(api_survey_t *survey, const char *path);
void api_survey_free(api_survey_t *survey);
// Makes a failure of an answer without the list `key`, which must not pass for an empty list.
void api_expect_list(api_answer_t *answer, const char *key);

// Reads {"error":{"code","message"}}, or the same two members at the top. False if it is neither.
bool api_read_refusal(const json_t *body, err_t *err);
