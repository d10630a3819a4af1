#include "base/json.h"

#include <string.h>

#include "base/file.h"
#include "base/text.h"

void json_release(json_t **value)
{
    json_decref(*value);
    *value = NULL;
}

json_t *json_parse_object(const char *bytes, size_t length, err_t *err)
{
    json_error_t problem;
    json_t *value = json_loadb(bytes, length, JSON_DECODE_ANY, &problem);
    if (json_is_object(value))
        return value;
    // jansson quotes the input after the reason, and the input may hold a secret.
    char *quotation = value ? NULL : strstr(problem.text, " near '");
    if (quotation)
        *quotation = '\0';
    if (value)
        err_set(err, "expected a JSON object");
    else
        err_set(err, "invalid JSON at line %d, column %d: %s", problem.line, problem.column,
                problem.text);
    json_decref(value);
    return NULL;
}

json_t *json_read_file(const char *path, size_t limit, err_t *err)
{
    autobuf buf_t content = {0};
    if (!file_read(path, limit, &content, err))
        return NULL;
    json_t *value = json_parse_object(buf_data(&content), buf_len(&content), err);
    if (!value)
        err_wrap(err, "%s", path);
    return value;
}

static char *dump(const json_t *value, size_t flags)
{
    char *text = json_dumps(value, flags | JSON_ENCODE_ANY);
    if (!text)
        abort();
    return text;
}

bool json_write_file(const char *path, const json_t *value, err_t *err)
{
    autofree char *text = dump(value, JSON_INDENT(2));
    autofree char *content = xasprintf("%s\n", text);
    return file_replace(path, content, strlen(content), 0600, err);
}

char *json_line(const json_t *value)
{
    return dump(value, JSON_COMPACT);
}

const char *json_get_string(const json_t *object, const char *key)
{
    return json_string_value(json_object_get(object, key));
}

int64_t json_get_int(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

void json_put_string(json_t *object, const char *key, const char *value)
{
    if (str_empty(value)) {
        json_object_del(object, key);
        return;
    }
    size_t length = strlen(value);
    autofree char *clean = utf8_valid(value, length) ? NULL : text_clean(value, length, TEXT_LINES);
    json_object_set_new(object, key, json_string(clean ? clean : value));
}

void json_put_int(json_t *object, const char *key, int64_t value)
{
    if (value)
        json_object_set_new(object, key, json_integer(value));
    else
        json_object_del(object, key);
}
