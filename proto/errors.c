#include "proto/errors.h"

#include <assert.h>

static const struct {
    const char *name;
    int status;
} codes[] = {
#define X(name, status) {#name, status},
    ERROR_CODES(X)
#undef X
};

const char *error_name(int code)
{
    assert(code >= 0 && (size_t)code < ARRAY_LEN(codes));
    return codes[code].name;
}

int error_status(int code)
{
    assert(code >= 0 && (size_t)code < ARRAY_LEN(codes));
    return codes[code].status;
}

int error_from_name(const char *name)
{
    for (size_t code = 0; code < ARRAY_LEN(codes); code++)
        if (str_equal(codes[code].name, name))
            return (int)code;
    return ERR_BACKEND_ERROR;
}

json_t *error_body(const err_t *err)
{
    return json_pack("{s:{s:s,s:s}}", "error", "code", error_name(err->code), "message", err->text);
}
