#include "cli/api.h"

#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "base/http.h"
#include "base/units.h"
#include "cli/progress.h"
#include "cli/secure.h"
#include "proto/errors.h"
#include "proto/sse.h"

#define ANSWER_MAX (16 * MIB)
#define EVENT_MAX MIB

enum {
    CONNECT_TIMEOUT_MS = 5 * SECOND_MS,
    QUESTION_TIMEOUT_MS = 15 * SECOND_MS,
    SURVEY_TIMEOUT_MS = 3 * SECOND_MS,
    STATUS_NO_CONTENT = 204,
    STATUS_NOT_FOUND = 404,
};

// The events of a long request, and how they ended.
typedef struct {
    const api_request_t *request;
    sse_parser_t parser;
    int64_t heard_ms;
    bool ended, fell_silent;
    json_t *result;
    err_t *err; // set if it ended without a result
} stream_t;

// A server that is being added has no name yet.
static char *describe(const client_server_t *server)
{
    autofree char *url = client_server_url(server);
    return server->name ? xasprintf("server '%s' at %s", server->name, url)
                        : xasprintf("the server at %s", url);
}

bool api_read_refusal(const json_t *body, err_t *err)
{
    const json_t *nested = json_object_get(body, "error");
    const json_t *error = json_is_object(nested) ? nested : body;
    const char *message = json_get_string(error, "message"), *code = json_get_string(error, "code");
    if (str_empty(message) && str_empty(code))
        return false;
    err_code(err, error_from_name(code), "%s", str_empty(message) ? code : message);
    return true;
}

static void on_event(stream_t *stream, const sse_event_t *event)
{
    err_t problem;
    autojson json_t *data = json_parse_object(event->data, event->length, &problem);
    if (str_equal(event->name, "progress")) {
        progress_event(data);
    } else if (str_equal(event->name, "complete")) {
        stream->ended = true;
        stream->result = json_incref(data);
        if (!data)
            err_set(stream->err, "the server's result is unreadable: %s", problem.text);
    } else if (str_equal(event->name, "error")) {
        stream->ended = true;
        if (!api_read_refusal(data, stream->err))
            err_set(stream->err, "the server reported an error and gave no reason; see its log");
    } else if (stream->request->on_news && data) {
        stream->request->on_news(stream->request->context, data);
    }
}

static bool on_stream_data(void *context, const char *bytes, size_t length)
{
    stream_t *stream = context;
    stream->heard_ms = clock_steady_ms();
    sse_feed(&stream->parser, bytes, length);
    sse_event_t event;
    sse_result_t result = SSE_NEED_MORE;
    while (!stream->ended && (result = sse_next(&stream->parser, &event)) == SSE_EVENT)
        on_event(stream, &event);
    if (result == SSE_TOO_LARGE) {
        stream->ended = true;
        err_set(stream->err, "the server sent an event larger than the limit of %zu bytes",
                EVENT_MAX);
    }
    return !stream->ended;
}

static bool on_tick(void *context)
{
    stream_t *stream = context;
    stream->fell_silent = stream->request->while_heard &&
                          clock_ms_until(stream->heard_ms + stream->request->timeout_ms) == 0;
    return progress_tick() || stream->fell_silent;
}

static void explain_silence(const client_server_t *server, const api_request_t *request,
                            const http_response_t *response, err_t *err)
{
    autofree char *who = describe(server);
    const char *advice = "Check that shed-server is running there ('shed-server serve'), and that "
                         "this is its HTTP port.";
    if (response->outcome == HTTP_UNREACHABLE) {
        err_set(err, "cannot reach %s: %s\n%s", who, response->err.text, advice);
    } else if (response->outcome == HTTP_UNTRUSTED || response->outcome == HTTP_DENIED) {
        secure_explain(server, response->outcome, response->err.text, err);
    } else if (response->outcome == HTTP_STOPPED) {
        err_code(err, ERR_CANCELLED, "interrupted\n%s", request->if_abandoned);
    } else if (response->outcome == HTTP_TIMED_OUT) {
        quantity_t limit = duration_format(request->timeout_ms);
        err_code(err, ERR_TIMEOUT, "gave up on %s after %s%s\n%s%s%s", who, limit.text,
                 request->while_heard ? " of silence" : "",
                 request->if_abandoned ? request->if_abandoned : advice,
                 request->if_slow ? " " : "", request->if_slow ? request->if_slow : "");
    } else {
        err_set(err, "no complete answer from %s: %s\n%s", who,
                response->outcome == HTTP_BROKEN ? response->err.text : "the stream ended early",
                request->if_abandoned ? "See the server's log; 'shed list' shows how things stand."
                                      : advice);
    }
}

static json_t *read_answer(const client_server_t *server, const api_request_t *request,
                           const http_response_t *response, err_t *err)
{
    if (response->outcome != HTTP_ANSWERED || response->streamed) {
        explain_silence(server, request, response, err);
        return NULL;
    }
    if (response->status == STATUS_NO_CONTENT)
        return json_object();
    autojson json_t *body =
        json_parse_object(buf_data(&response->body), buf_len(&response->body), err);
    bool success = response->status / 100 == 2;
    if (success && body)
        return json_incref(body);
    autofree char *who = describe(server);
    bool refused = !success && api_read_refusal(body, err);
    if (response->status == STATUS_UNAUTHORIZED ||
        (refused && err->code == ERR_HTTPS_REQUIRED && server->name))
        secure_explain_refusal(server, err);
    else if (!refused)
        err_code(err, response->status == STATUS_NOT_FOUND ? ERR_NOT_FOUND : 0,
                 "%s does not answer like a shed server: status %d for /api/%s, %s\n"
                 "Check that this is shed-server's HTTP port.",
                 who, response->status, request->path, body ? "with no reason" : err->text);
    return NULL;
}

// `strings` owns the text that the result points to.
static http_request_t prepare(const client_server_t *server, const api_request_t *request,
                              strv_t *strings)
{
    static const char *const quick[] = {"Content-Type: application/json",
                                        "Accept: application/json", NULL};
    static const char *const streaming[] = {"Content-Type: application/json",
                                            "Accept: " SSE_MEDIA_TYPE ", application/json", NULL};
    http_request_t http = {
        .method = request->method,
        .headers = request->if_abandoned ? streaming : quick,
        .body = str_equal(request->method, "POST") ? "" : NULL,
        .pin = server->tls_cert_fingerprint,
        .connect_timeout_ms = CONNECT_TIMEOUT_MS,
        .timeout_ms = request->timeout_ms,
        .body_limit = ANSWER_MAX,
    };
    autofree char *base = client_server_url(server);
    strv_addf(strings, "%s/api/%s", base, request->path);
    http.url = strings->items[strings->count - 1];
    if (request->body) {
        autofree char *body = json_line(request->body);
        strv_add(strings, body);
        http.body = strings->items[strings->count - 1];
    }
    return http;
}

// What anyone may ask is asked without a token, so it costs no run of ssh.
static pass_t *pass_for(const client_server_t *server, const char *path)
{
    return str_equal(path, "info") || str_equal(path, "ssh-host-key") ? NULL : secure_pass(server);
}

static void exchange(pass_t *pass, const http_request_t *request, http_response_t *response)
{
    http_client_t *client = http_client_new();
    pass_exchange(pass, client, request, response);
    http_client_destroy(&client);
}

// One server's part of a survey.
typedef struct {
    bool asked, threaded;
    pthread_t thread;
    pass_t *pass;
    http_request_t request;
    http_response_t response;
} errand_t;

static void *run_errand(void *context)
{
    errand_t *errand = context;
    exchange(errand->pass, &errand->request, &errand->response);
    return NULL;
}

json_t *api_call(const client_server_t *server, const api_request_t *given, err_t *err)
{
    if (!secure_check(server, err))
        return NULL;
    api_request_t request = *given;
    request.timeout_ms = request.timeout_ms ? request.timeout_ms : QUESTION_TIMEOUT_MS;
    autostrv strv_t strings = {0};
    http_request_t http = prepare(server, &request, &strings);
    stream_t stream = {.request = &request, .parser.limit = EVENT_MAX, .err = err};
    if (request.if_abandoned) {
        http.stream_type = SSE_MEDIA_TYPE;
        http.on_data = on_stream_data;
        http.cancelled = on_tick;
        http.context = &stream;
        http.timeout_ms = request.while_heard ? 0 : request.timeout_ms;
        stream.heard_ms = clock_steady_ms();
    }
    bool shows_progress = request.if_abandoned && !request.on_news;
    if (shows_progress)
        progress_begin();
    http_response_t response;
    exchange(pass_for(server, request.path), &http, &response);
    if (request.seen)
        *request.seen = response.seen;
    if (shows_progress)
        progress_end();
    if (stream.fell_silent)
        response.outcome = HTTP_TIMED_OUT;
    json_t *result = stream.ended ? stream.result : read_answer(server, &request, &response, err);
    sse_parser_free(&stream.parser);
    buf_free(&response.body);
    return result;
}

json_t *api_get(const client_server_t *server, const char *path, err_t *err)
{
    return api_call(server, &(api_request_t){.method = "GET", .path = path}, err);
}

void api_survey_add(api_survey_t *survey, const client_server_t *server)
{
    survey->answers = xrealloc(survey->answers, survey->count + 1, sizeof *survey->answers);
    survey->answers[survey->count++] = (api_answer_t){.server = server};
}

void api_survey_run(api_survey_t *survey, const char *path)
{
    api_request_t request = {.method = survey->method ? survey->method : "GET"};
    request.timeout_ms = survey->count > 1 ? SURVEY_TIMEOUT_MS : QUESTION_TIMEOUT_MS;
    if (survey->timeout_ms)
        request.timeout_ms = survey->timeout_ms;
    autostrv strv_t strings = {0};
    // Each has a thread, as one may have to wait for ssh to renew its token.
    autofree errand_t *errands = xcalloc(survey->count + 1, sizeof *errands);
    for (size_t i = 0; i < survey->count; i++) {
        api_answer_t *answer = &survey->answers[i];
        errand_t *errand = &errands[i];
        if (!(errand->asked = secure_check(answer->server, &answer->err)))
            continue;
        request.path = answer->path ? answer->path : path;
        if (survey->identified && client_server_is_secure(answer->server))
            request.path = "info?auth=required";
        errand->pass = pass_for(answer->server, request.path);
        errand->request = prepare(answer->server, &request, &strings);
        errand->threaded =
            i + 1 < survey->count && pthread_create(&errand->thread, NULL, run_errand, errand) == 0;
        if (!errand->threaded)
            run_errand(errand);
    }
    for (size_t i = 0; i < survey->count; i++) {
        api_answer_t *answer = &survey->answers[i];
        request.path = answer->path ? answer->path : path;
        if (errands[i].threaded)
            pthread_join(errands[i].thread, NULL);
        if (errands[i].asked)
            answer->body =
                read_answer(answer->server, &request, &errands[i].response, &answer->err);
        buf_free(&errands[i].response.body);
    }
}

void api_survey_free(api_survey_t *survey)
{
    for (size_t i = 0; i < survey->count; i++)
        json_decref(survey->answers[i].body);
    free_at(&survey->answers);
    survey->count = 0;
}

void api_expect_list(api_answer_t *answer, const char *key)
{
    // A Go server's empty list is null.
    const json_t *list = json_object_get(answer->body, key);
    if (!answer->body || json_is_array(list) || json_is_null(list))
        return;
    json_release(&answer->body);
    err_set(&answer->err,
            "server '%s' answered without a list of %s; check its port with 'shed server list'",
            answer->server->name, key);
}
