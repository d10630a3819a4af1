#include "proto/token.h"

#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/json.h"
#include "base/strv.h"
#include "base/text.h"

#define BLANKS " \t\r\n"

bool token_valid(const char *token)
{
    size_t length = 0;
    while (token && token[length] > ' ' && token[length] <= '~')
        length++;
    return length > 0 && length <= TOKEN_LENGTH_MAX && !token[length];
}

bool bundle_parse(const char *line, bundle_t *bundle)
{
    autojson json_t *object = json_parse_object(line, strlen(line), &(err_t){0});
    const char *token = json_get_string(object, "token");
    const char *expiry = json_get_string(object, "expires_at");
    const char *pin = json_get_string(object, "tls_cert_fingerprint");
    *bundle = (bundle_t){0};
    if (!token_valid(token))
        return false;
    snprintf(bundle->token, sizeof bundle->token, "%s", token);
    return (str_empty(expiry) || timestamp_parse(expiry, &bundle->expires_us)) &&
           (str_empty(pin) || cert_pin_parse(pin, &bundle->pin));
}

static const char *find(const char *word, const char *const *known)
{
    while (*known && !str_equal(word, *known))
        known++;
    return *known;
}

bool bootstrap_parse_command(const char *command, const char **scope, const char **kind, err_t *err)
{
    autofree char *copy = xstrdup(command ? command : "");
    char *rest;
    const char *first = strtok_r(copy, BLANKS, &rest);
    const char *second = first ? strtok_r(NULL, BLANKS, &rest) : NULL;
    const char *label = find(second, STRINGS("cli", "host-agent", "desktop"));
    *kind = label ? label : "";
    *scope = first ? find(first, STRINGS(SCOPE_CONTROL, SCOPE_CREDENTIALS)) : SCOPE_CONTROL;
    if (*scope)
        return true;
    autofree char *shown = text_clean(first, text_fit(first, 64), TEXT_ONE_LINE);
    return err_set(err, "bootstrap: invalid scope \"%s\"", shown);
}
