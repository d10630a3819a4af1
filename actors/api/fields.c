#include "actors/api/fields.h"

#include "proto/errors.h"

json_t *fields_parse(const buf_t *body, err_t *err)
{
    json_t *object = json_parse_object(buf_data(body), buf_len(body), err);
    if (!object)
        err_code(err, ERR_INVALID_REQUEST, "invalid request body: %s", err->text);
    return object;
}

bool field_check(const json_t *body, const char *key, json_type type, err_t *err)
{
    static const char *const names[] = {
        [JSON_STRING] = "a string",
        [JSON_INTEGER] = "a whole number",
        [JSON_TRUE] = "true or false",
    };
    const json_t *value = json_object_get(body, key);
    return !value || json_is_null(value) ||
           (json_is_false(value) ? JSON_TRUE : json_typeof(value)) == type ||
           err_code(err, ERR_INVALID_REQUEST, "'%s' must be %s", key, names[type]);
}
