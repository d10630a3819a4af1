#include "base/pin.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

static const char prefix[] = "sha256:";

cert_pin_t cert_pin_from_digest(const unsigned char digest[PIN_DIGEST_BYTES])
{
    cert_pin_t pin;
    memcpy(pin.text, prefix, sizeof prefix);
    for (size_t i = 0; i < PIN_DIGEST_BYTES; i++)
        snprintf(pin.text + strlen(prefix) + 2 * i, 3, "%02x", digest[i]);
    return pin;
}

bool cert_pin_parse(const char *text, cert_pin_t *pin)
{
    if (!text)
        return false;
    if (strncasecmp(text, prefix, strlen(prefix)) == 0)
        text += strlen(prefix);
    unsigned char digest[PIN_DIGEST_BYTES];
    for (size_t i = 0; i < PIN_DIGEST_BYTES; i++, text += 2) {
        text += i > 0 && *text == ':';
        if (!isxdigit((unsigned char)text[0]) || !isxdigit((unsigned char)text[1]))
            return false;
        digest[i] = (unsigned char)strtol((char[]){text[0], text[1], '\0'}, NULL, 16);
    }
    *pin = cert_pin_from_digest(digest);
    return !*text;
}

bool cert_pin_check(const char *pinned, const cert_pin_t *seen, err_t *err)
{
    return str_equal(pinned, seen->text) ||
           err_set(err, "its TLS certificate has changed: %s is pinned, and it presented %s",
                   pinned, seen->text);
}
