#include "agent/cmd_publish.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/text.h"
#include "base/units.h"
#include "extensions/sdk/shed.h"
#include "proto/bus.h"

enum {
    READ_BYTES = 64 * 1024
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
    "\n"
    "Example: shed-agent publish op '{\"item\":\"github-token\"}'\n";

typedef struct {
    const char *namespace, *payload;
    bool event, whole, help;
    int64_t timeout_ms;
} options_t;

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
    return strlen(buf_data(input)) == buf_len(input) ||
           err_set(err, "the payload must be JSON, and cannot hold a NUL byte");
}

static bool publish(const options_t *options, const char *payload, err_t *err)
{
    shed_error_t *error = NULL;
    shed_envelope_t *response = NULL;
    shed_publisher_t *publisher = shed_publisher_new(NULL, &error);
    if (publisher && options->event)
        shed_publisher_event(publisher, options->namespace, payload, &error);
    else if (publisher)
        response = shed_publisher_request(publisher, options->namespace, payload,
                                          (int)options->timeout_ms, &error);
    shed_publisher_free(publisher);
    if (error) {
        err_set(err, "%s (%s)", shed_error_message(error), shed_error_code(error));
        shed_error_free(error);
        return false;
    }
    if (response)
        puts(options->whole ? shed_envelope_json(response) : shed_envelope_payload(response));
    shed_envelope_free(response);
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
    options_t options = {0};
    err_t err;
    if (!read_options(arguments, &options, &err))
        return complain(&err, 2);
    if (options.help)
        return fputs(usage, stdout) < 0;
    autobuf buf_t input = {0};
    bool done = str_equal(options.payload, "-")
                    ? read_input(&input, &err) && publish(&options, buf_data(&input), &err)
                    : publish(&options, options.payload, &err);
    return done ? 0 : complain(&err, 1);
}
