// Makes the SDK's errors, and checks the arguments that both sides of the bus share.
//
// Each function stores its error in `*error`, unless that is NULL.
#pragma once

#include "base/buf.h"
#include "extensions/sdk/shed.h"

#define autoerror __attribute__((cleanup(sdk_error_release)))
void sdk_error_release(shed_error_t **error);

// These return false.
bool sdk_fail(shed_error_t **error, const char *code, const char *format, ...) PRINTF_LIKE(3, 4);
bool sdk_invalid(shed_error_t **error, const char *format, ...) PRINTF_LIKE(2, 3);
// For an unwanted HTTP response from `url`, with the code and message in its body.
bool sdk_refused(shed_error_t **error, const char *url, int status, const buf_t *body);

bool sdk_check_namespace(const char *namespace, shed_error_t **error);
// The payload on one line, which the caller frees, or NULL if it is not JSON.
char *sdk_check_payload(const char *payload, shed_error_t **error);
// Whether `text` is all visible ASCII, and so cannot break out of an HTTP header.
bool sdk_is_visible(const char *text);
