#include "proto/env_file.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#include "base/text.h"
#include "base/textfile.h"

enum {
    WARNINGS_MAX = 20
};

bool env_name_valid(const char *name)
{
    const char *end = name;
    while (isalnum((unsigned char)*end) || *end == '_')
        end++;
    return end > name && !*end && !isdigit((unsigned char)*name);
}

static char *unquote(char *value)
{
    size_t length = strlen(value);
    if (length < 2 || (*value != '"' && *value != '\'') || value[length - 1] != *value)
        return value;
    value[length - 1] = '\0';
    return value + 1;
}

// Returns what is wrong with the line, or NULL.
static const char *read_line(char *line, strv_t *env)
{
    if (!*line || *line == '#')
        return NULL;
    char *name = text_trim(strsep(&line, "="));
    if (!line)
        return "skipped, as it has no '='; write NAME=value, with the whole value on one line";
    if (str_starts(name, "export ") || str_starts(name, "export\t"))
        name = text_trim(name + strlen("export"));
    if (!env_name_valid(name))
        return "skipped, as a name has only letters, digits and '_', and no digit first";
    char *written = text_trim(line);
    const char *value = unquote(written);
    if (strlen(name) + 1 + strlen(value) > ENV_VARIABLE_MAX)
        return "skipped, as it is longer than 128 KiB";
    strv_addf(env, "%s=%s", name, value);
    if (value == written && (strstr(value, " #") || strstr(value, "\t#")))
        return "'#' and what follows are part of the value; quote the value if that is meant, or "
               "give the comment a line of its own";
    return NULL;
}

bool env_file_load(const char *path, strv_t *env, strv_t *warnings, err_t *err)
{
    autofree char *text = textfile_read(path, ENV_FILE_MAX, err);
    if (!text && errno != ENOENT)
        return false;
    if (!text)
        strv_addf(warnings, "the env_file %s does not exist, so sheds get no variables", path);
    int number = 1, faults = 0;
    for (char *rest = text; rest; number++) {
        const char *why = read_line(text_trim(strsep(&rest, "\n")), env);
        if (why && faults++ < WARNINGS_MAX)
            strv_addf(warnings, "%s:%d: %s", path, number, why);
    }
    return true;
}
