#include "actors/api/fields.h"

#include "proto/errors.h"

bool field_check(const json_t *body, const char *key, json_type type, err_t *err)
{
    const json_t *value = json_object_get(body, key);
    return !value || json_is_null(value) || json_typeof(value) == type ||
           err_code(err, ERR_INVALID_REQUEST, "'%s' must be %s", key,
                    type == JSON_STRING ? "a string" : "a whole number");
}
