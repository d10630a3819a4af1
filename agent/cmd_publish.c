#include "agent/cmd_publish.h"

#include <http_parser.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "agent/loopback.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/json.h"
#include "base/sock.h"
#include "base/text.h"
#include "base/units.h"
#include "proto/bus.h"
#include "proto/envelope.h"
#include "proto/json_scan.h"

enum {
    READ_BYTES = 64 * 1024,
    GRACE_S = 10, // for the agent to report the timeout itself
};

static const char usage[] =
    "Usage: shed-agent publish [OPTIONS] NAMESPACE [JSON | -]\n"
    "\n"
    "Sends a payload, or with - the JSON on stdin, to the host's listener for NAMESPACE, and\n"
    "prints the payload of the response.\n"
    "\n"
    "  --event             wait for no response\n"
    "  --timeout DURATION  wait this long, up to 1h (default 30s)\n"
    "  --envelope          print the whole response\n"
    "  --port PORT         for an agent that was started by hand with --publish-port\n"
    "\n"
    "Example: shed-agent publish op '{\"item\":\"github-token\"}'\n";

typedef struct {
    const char *namespace, *payload;
    bool event, whole, help;
    int64_t timeout_ms, port;
} options_t;

typedef struct {
    buf_t body;
    unsigned status; // 0 until it has all arrived
} answer_t;

static bool read_option(char ***at, options_t *options, err_t *err)
{
    const char *name = **at, *value = (*at)[1];
    if (str_equal(name, "--event"))
        return options->event = true;
    if (str_equal(name, "--envelope"))
        return options->whole = true;
    if (str_equal(name, "--help") || str_equal(name, "-h"))
        return options->help = true;
    if (value)
        ++*at;
    if (str_equal(name, "--timeout"))
        return (value && duration_parse(value, &options->timeout_ms) && options->timeout_ms > 0 &&
                options->timeout_ms <= PUBLISH_TIMEOUT_MAX_MS) ||
               err_set(err, "--timeout takes a duration from 1ms to 1h, such as 90s or 5m");
    if (str_equal(name, "--port"))
        return (value && text_to_int(value, 1, UINT16_MAX, &options->port)) ||
               err_set(err, "--port takes a number from 1 to 65535");
    return err_set(err, "unknown option '%s'", name);
}

static bool read_options(char **arguments, options_t *options, err_t *err)
{
    for (bool operands_only = false; *arguments; arguments++) {
        if (!operands_only && str_equal(*arguments, "--")) {
            operands_only = true;
        } else if (!operands_only &&
                   (str_starts(*arguments, "--") || str_equal(*arguments, "-h"))) {
            if (!read_option(&arguments, options, err))
                return false;
        } else if (options->payload) {
            return err_set(err, "too many arguments; put the JSON in single quotes");
        } else {
            *(options->namespace ? &options->payload : &options->namespace) = *arguments;
        }
    }
    return options->help || namespace_check(options->namespace, err);
}

static bool read_input(buf_t *input, err_t *err)
{
    for (ssize_t count; (count = buf_read(input, STDIN_FILENO, READ_BYTES)) != 0;) {
        if (count < 0)
            return err_errno(err, "cannot read the payload");
        if (buf_len(input) > PUBLISH_BODY_MAX)
            return err_set(err, "the payload is larger than the limit of %zu MiB",
                           PUBLISH_BODY_MAX / MIB);
    }
    return true;
}

static bool make_request(const options_t *options, buf_t *request, err_t *err)
{
    autobuf buf_t input = {0};
    if (!str_equal(options->payload, "-"))
        buf_puts(&input, options->payload ? options->payload : "null");
    else if (!read_input(&input, err))
        return false;
    autofree char *payload = json_scan_compact(buf_data(&input), buf_len(&input), err);
    if (!payload)
        return err_wrap(err, "the payload must be JSON, such as '{\"a\":1}' or '\"text\"'");
    autojson json_t *head = json_object();
    json_put_string(head, "namespace", options->namespace);
    json_put_string(head, "type", options->event ? ENVELOPE_EVENT : ENVELOPE_REQUEST);
    json_put_int(head, "timeout_ms", options->timeout_ms);
    autofree char *members = json_line(head);
    autofree char *body = xasprintf("{\"payload\":%s,%s", payload, members + 1);
    buf_printf(request,
               "POST " PUBLISH_PATH " HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n"
               "Content-Type: application/json\r\nContent-Length: %zu\r\n\r\n%s",
               strlen(body), body);
    return true;
}

static int on_body(http_parser *parser, const char *bytes, size_t length)
{
    answer_t *answer = parser->data;
    buf_append(&answer->body, bytes, length);
    return 0;
}

static int on_end(http_parser *parser)
{
    answer_t *answer = parser->data;
    answer->status = parser->status_code;
    return 0;
}

static bool read_answer(int fd, answer_t *answer, err_t *err)
{
    const http_parser_settings settings = {.on_body = on_body, .on_message_complete = on_end};
    http_parser parser = {.data = answer};
    http_parser_init(&parser, HTTP_RESPONSE);
    while (!answer->status) {
        char bytes[READ_BYTES];
        ssize_t count = read(fd, bytes, sizeof bytes);
        if (io_would_block(count))
            return err_set(err, "the agent does not answer");
        if (count <= 0)
            return err_set(err, "the agent ended before it answered; try again");
        if (http_parser_execute(&parser, &settings, bytes, (size_t)count) != (size_t)count)
            return err_set(err, "what listens on the agent's port does not speak HTTP");
    }
    return true;
}

static bool converse(const options_t *options, const buf_t *request, answer_t *answer, err_t *err)
{
    autoclose int fd = loopback_connect(AF_INET, (int)options->port);
    if (fd >= 0) {
        const struct timeval patience = {options->timeout_ms / SECOND_MS + GRACE_S, 0};
        fd_set_nonblocking(fd, false);
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    }
    if (fd < 0 || !fd_write_all(fd, buf_data(request), buf_len(request))) {
        err_errno(err, "cannot reach the agent on 127.0.0.1:%d", (int)options->port);
        return err_set(err, "%s; this command is for use inside a shed", err->text);
    }
    return read_answer(fd, answer, err);
}

static bool explain(const answer_t *answer, err_t *err)
{
    autojson json_t *body = json_parse_object(buf_data(&answer->body), buf_len(&answer->body), err);
    const char *code = json_get_string(json_object_get(body, "error"), "code");
    const char *message = json_get_string(json_object_get(body, "error"), "message");
    return code && message ? err_set(err, "%s (%s)", message, code)
                           : err_set(err, "the agent answered with status %u", answer->status);
}

static bool show(const options_t *options, const answer_t *answer, err_t *err)
{
    if (answer->status == HTTP_STATUS_ACCEPTED)
        return true;
    if (answer->status != HTTP_STATUS_OK)
        return explain(answer, err);
    autoenvelope envelope_t response = {0};
    if (!envelope_decode(buf_data(&answer->body), buf_len(&answer->body), &response, err))
        return err_wrap(err, "the response is malformed");
    if (options->whole)
        fputs(buf_data(&answer->body), stdout);
    else
        puts(response.payload ? response.payload : "null");
    return (fflush(stdout) == 0 && !ferror(stdout)) || err_errno(err, "cannot write the response");
}

static int complain(const err_t *err, int status)
{
    autofree char *text = text_clean(err->text, strlen(err->text), TEXT_ONE_LINE);
    fprintf(stderr, "Error: %s%s\n", text, status == 2 ? "; see shed-agent publish --help" : "");
    return status;
}

int cmd_publish_main(char **arguments)
{
    signal(SIGPIPE, SIG_IGN);
    options_t options = {.timeout_ms = PUBLISH_TIMEOUT_MS, .port = PUBLISH_PORT};
    err_t err;
    if (!read_options(arguments, &options, &err))
        return complain(&err, 2);
    if (options.help)
        return fputs(usage, stdout) < 0;
    autobuf buf_t request = {0};
    answer_t answer = {0};
    bool done = make_request(&options, &request, &err) &&
                converse(&options, &request, &answer, &err) && show(&options, &answer, &err);
    buf_free(&answer.body);
    return done ? 0 : complain(&err, 1);
}
