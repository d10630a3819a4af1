// Reads the values of a YAML tree as the types that their keys call for.
#include <string.h>
#include <strings.h>

#include "base/text.h"
#include "base/units.h"
#include "base/yaml.h"

bool yaml_fail(const yaml_value_t *value, err_t *err, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    err_vcode(err, 0, format, arguments);
    va_end(arguments);
    autofree char *where = yaml_where(value);
    return err_wrap(err, "%s", where);
}

const yaml_value_t *yaml_get(const yaml_value_t *map, const char *key)
{
    for (size_t i = 0; map && map->kind == YAML_MAP && i < map->count; i++)
        if (str_equal(map->items[i]->key, key))
            return map->items[i];
    return NULL;
}

bool yaml_is_set(const yaml_value_t *value)
{
    return value && value->kind != YAML_NULL;
}

static bool expect(const yaml_value_t *value, yaml_kind_t kind, err_t *err)
{
    static const char *const names[] = {
        [YAML_SCALAR] = "a single value",
        [YAML_LIST] = "a list",
        [YAML_MAP] = "'key: value' lines",
    };
    if (!yaml_is_set(value) || value->kind == kind)
        return true;
    bool cramped = kind == YAML_MAP && value->plain && strchr(value->text, ':');
    return yaml_fail(value, err, "expected %s, but found %s%s", names[kind], names[value->kind],
                     cramped ? "; put a space after each colon" : "");
}

bool yaml_as_map(const yaml_value_t *value, err_t *err)
{
    return expect(value, YAML_MAP, err);
}

bool yaml_as_list(const yaml_value_t *value, err_t *err)
{
    return expect(value, YAML_LIST, err);
}

bool yaml_as_string(const yaml_value_t *value, char **out, err_t *err)
{
    if (!expect(value, YAML_SCALAR, err))
        return false;
    if (yaml_is_set(value))
        str_set(out, value->text);
    return true;
}

bool yaml_as_strings(const yaml_value_t *value, strv_t *out, err_t *err)
{
    if (!yaml_as_list(value, err))
        return false;
    for (size_t i = 0; value && i < value->count; i++) {
        if (!expect(value->items[i], YAML_SCALAR, err))
            return false;
        if (yaml_is_set(value->items[i]))
            strv_add(out, value->items[i]->text);
    }
    return true;
}

// The value without spaces around it; "" for a list or a map, which no type below accepts.
static char *copy_word(const yaml_value_t *value)
{
    autofree char *text = xstrdup(value->text ? value->text : "");
    return xstrdup(text_trim(text));
}

static int find_choice(const yaml_value_t *value, const char *const *choices)
{
    autofree char *word = copy_word(value);
    for (int i = 0; choices[i]; i++)
        if (strcasecmp(word, choices[i]) == 0)
            return i;
    return -1;
}

bool yaml_as_choice(const yaml_value_t *value, const char *const *choices, int *out, err_t *err)
{
    if (!yaml_is_set(value))
        return true;
    int found = find_choice(value, choices);
    if (found >= 0) {
        *out = found;
        return true;
    }
    autostrv strv_t all = {0};
    strv_extend(&all, choices);
    autofree char *listed = strv_join(&all, ", ");
    return yaml_fail(value, err, "must be one of: %s", listed);
}

bool yaml_as_bool(const yaml_value_t *value, bool *out, err_t *err)
{
    if (!yaml_is_set(value))
        return true;
    int found = find_choice(value, STRINGS("false", "true", "no", "yes", "off", "on", "n", "y"));
    if (found < 0)
        return yaml_fail(value, err, "must be true or false");
    *out = found % 2;
    return true;
}

bool yaml_as_int(const yaml_value_t *value, int min, int max, int *out, err_t *err)
{
    if (!yaml_is_set(value))
        return true;
    autofree char *word = copy_word(value);
    int64_t number;
    if (!text_to_int(word + (word[0] == '+'), min, max, &number))
        return yaml_fail(value, err, "must be a whole number from %d to %d", min, max);
    if (word[0] == '0' && number > 7)
        return yaml_fail(value, err, "remove the leading zero, which some programs read as octal");
    *out = (int)number;
    return true;
}

bool yaml_as_duration(const yaml_value_t *value, int64_t min, int64_t max, int64_t *out, err_t *err)
{
    if (!yaml_is_set(value))
        return true;
    autofree char *word = copy_word(value);
    int64_t ms;
    if (!duration_parse(word, &ms))
        return yaml_fail(value, err, "must be a duration with its unit, such as 90s or 1h30m");
    if (ms < min || ms > max)
        return yaml_fail(value, err, "must be from %s to %s", duration_format(min).text,
                         duration_format(max).text);
    *out = ms;
    return true;
}

bool yaml_as_size(const yaml_value_t *value, int64_t min, int64_t max, int64_t *out, err_t *err)
{
    if (!yaml_is_set(value))
        return true;
    autofree char *word = copy_word(value);
    int64_t bytes;
    if (!size_parse(word, &bytes) || bytes < min || bytes > max)
        return yaml_fail(value, err, "must be a size from %s to %s, written like 5G or 2048M",
                         size_format(min).text, size_format(max).text);
    *out = bytes;
    return true;
}

void yaml_warn_unknown(const yaml_value_t *map, const char *const *known, strv_t *warnings)
{
    const size_t most = 20;
    for (size_t i = 0; map && map->kind == YAML_MAP && i < map->count; i++) {
        const char *const *key = known;
        while (*key && !str_equal(*key, map->items[i]->key))
            key++;
        if (*key || warnings->count >= most)
            continue;
        autofree char *where = yaml_where(map->items[i]);
        const char *nearest = text_nearest(map->items[i]->key, known);
        if (nearest)
            strv_addf(warnings, "%s: unknown key, ignored; did you mean '%s'?", where, nearest);
        else
            strv_addf(warnings, "%s: unknown key, ignored", where);
    }
}
