#include "agent/environment.h"

#include <ctype.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"
#include "base/textfile.h"
#include "proto/agentproto.h"

#define DEFAULT_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
#define CONF_FILE_MAX MIB
// The kernel runs nothing with a longer "NAME=VALUE", so one would lock the user out.
#define VARIABLE_MAX (128 * KIB - 1)

enum {
    NESTING_MAX = 16 // of ${NAME:-...} inside one another
};

static size_t name_length(const char *text)
{
    size_t length = 0;
    while (isalnum((unsigned char)text[length]) || text[length] == '_')
        length++;
    return isdigit((unsigned char)*text) ? 0 : length;
}

static const char *expand(const char *at, const char *stops, int depth, buf_t *out);

// Appends the $NAME, ${NAME}, ${NAME:-word} or ${NAME:+word} at `at`, and returns what follows.
static const char *expand_variable(const char *at, int depth, buf_t *out)
{
    bool braced = at[1] == '{';
    const char *start = at + 1 + braced, *end = start + name_length(start);
    bool has_word = braced && (str_starts(end, ":-") || str_starts(end, ":+"));
    if (end == start || depth == NESTING_MAX || (braced && !has_word && *end != '}')) {
        buf_puts(out, "$");
        return at + 1;
    }
    autofree char *name = xstrndup(start, (size_t)(end - start));
    autobuf buf_t word = {0};
    const char *value = getenv(name);
    if (has_word) {
        bool use_word = (end[1] == '-') == str_empty(value);
        end = expand(end + 2, "}", depth + 1, &word);
        value = use_word ? buf_data(&word) : value;
    }
    if (value && buf_len(out) <= VARIABLE_MAX)
        buf_puts(out, value);
    return end + (braced && *end == '}');
}

// Appends text up to one of `stops`, and returns where it stopped.
static const char *expand(const char *at, const char *stops, int depth, buf_t *out)
{
    while (*at && !strchr(stops, *at)) {
        if (*at == '$') {
            at = expand_variable(at, depth, out);
        } else {
            at += *at == '\\' && at[1] && strchr("\\\"'$` ", at[1]);
            buf_append(out, at++, 1);
        }
    }
    return at;
}

static void read_line(char *line)
{
    line = text_trim(line);
    if (str_starts(line, "export "))
        line += strlen("export ");
    const char *name = text_trim(strsep(&line, "="));
    if (!line || !*name || name[name_length(name)])
        return;
    char *text = text_trim(line);
    size_t length = strlen(text);
    bool quoted = length >= 2 && (*text == '"' || *text == '\'') && text[length - 1] == *text;
    if (quoted)
        text[length - 1] = '\0';
    autobuf buf_t value = {0};
    if (quoted && *text == '\'')
        buf_puts(&value, text + 1);
    else
        expand(text + quoted, "", 0, &value);
    if (strlen(name) + 1 + buf_len(&value) <= VARIABLE_MAX)
        setenv(name, buf_data(&value), true);
}

void environment_read(const char *text)
{
    autobuf buf_t line = {0};
    for (const char *at = text; *at;) {
        size_t length = strcspn(at, "\n");
        bool continues = length && at[length - 1] == '\\' && at[strspn(at, " \t")] != '#' &&
                         !(length > 1 && at[length - 2] == '\\');
        buf_append(&line, at, length - continues);
        at += length + (at[length] != '\0');
        if (!continues || !*at) {
            autofree char *whole = buf_take(&line);
            read_line(whole);
        }
    }
}

static bool read_folder(const char *etc, err_t *err)
{
    autofree char *folder = path_join(etc, "environment.d");
    autostrv strv_t names = {0};
    bool whole = dir_list(folder, &names, err);
    for (size_t i = 0; i < names.count; i++) {
        autofree char *path = path_join(folder, names.items[i]);
        struct stat status;
        if (names.items[i][0] == '.' || !str_ends(path, ".conf") || stat(path, &status) != 0 ||
            !S_ISREG(status.st_mode))
            continue;
        autofree char *text = textfile_read(path, CONF_FILE_MAX, err);
        if (text)
            environment_read(text);
        else
            whole = false;
    }
    return whole || err_wrap(err, "skipped an environment file");
}

static void set_entry(const char *entry)
{
    const char *equals = strchr(entry, '=');
    autofree char *name = equals ? xstrndup(entry, (size_t)(equals - entry)) : NULL;
    if (name)
        setenv(name, equals + 1, true);
}

static void read_image_variables(const char *etc)
{
    autofree char *path = path_join(etc, IMAGE_ENV_FILE);
    autobuf buf_t list = {0};
    if (!file_read(path, CONF_FILE_MAX, &list, &(err_t){0}))
        return;
    const char *end = buf_data(&list) + buf_len(&list);
    for (const char *entry = buf_data(&list); entry < end; entry += strlen(entry) + 1)
        if (strlen(entry) <= VARIABLE_MAX)
            set_entry(entry);
}

bool environment_apply(const char *etc, const account_t *account, const strv_t *requested,
                       err_t *err)
{
    // The defaults and the account come first too, so that a file can build on $PATH or $HOME.
    setenv("PATH", DEFAULT_PATH, false);
    setenv("SHELL", access("/bin/bash", X_OK) == 0 ? "/bin/bash" : "/bin/sh", false);
    setenv("LANG", "C.UTF-8", false);
    setenv("TERM", "xterm-256color", false);
    read_image_variables(etc);
    account_set_variables(account);
    bool whole = read_folder(etc, err);
    for (size_t i = 0; i < requested->count; i++)
        set_entry(requested->items[i]);
    account_set_variables(account);
    return whole;
}
