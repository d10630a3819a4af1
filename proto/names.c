#include "proto/names.h"

#include <string.h>

#include "proto/errors.h"

#define LOWER "abcdefghijklmnopqrstuvwxyz"
#define UPPER "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
#define DIGITS "0123456789"

static bool check_label(const char *name, const char *noun, int code, err_t *err)
{
    if (str_empty(name))
        return err_code(err, code, "a %s needs a name", noun);
    size_t length = strlen(name);
    if (length > NAME_LENGTH_MAX)
        return err_code(err, code, "invalid %s name: it has %zu characters, and the limit is %d",
                        noun, length, NAME_LENGTH_MAX);
    if (!strchr(LOWER, name[0]) || strspn(name, LOWER DIGITS "-") != length || str_ends(name, "-"))
        return err_code(err, code,
                        "invalid %s name '%s': use lowercase letters, digits and hyphens, "
                        "begin with a letter, and do not end with a hyphen",
                        noun, name);
    return true;
}

bool name_check_shed(const char *name, err_t *err)
{
    return check_label(name, "shed", ERR_INVALID_SHED_NAME, err);
}

bool name_check_snapshot(const char *name, err_t *err)
{
    return check_label(name, "snapshot", ERR_INVALID_SNAPSHOT_NAME, err);
}

bool name_check_session(const char *name, err_t *err)
{
    size_t length = strlen(name);
    if (length > 0 && length <= NAME_LENGTH_MAX && !strchr("-_", name[0]) &&
        strspn(name, LOWER UPPER DIGITS "-_") == length)
        return true;
    return err_code(err, ERR_INVALID_SESSION_NAME,
                    "invalid session name '%.100s': use up to %d letters, digits, hyphens and "
                    "underscores, and begin with a letter or a digit",
                    name, NAME_LENGTH_MAX);
}
