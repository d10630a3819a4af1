#include "agent/account.h"

#include <errno.h>
#include <grp.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"

#define TABLE_MAX (16 * MIB)

static bool read_table(const char *etc, const char *name, buf_t *table, err_t *err)
{
    autofree char *path = path_join(etc, name);
    if (!file_read(path, TABLE_MAX, table, err) && errno != ENOENT)
        return false;
    buf_puts(table, "\n");
    return true;
}

// Cuts a line into its first `count` fields, in place.
static bool split(char *line, char **fields, size_t count)
{
    line = text_trim(line);
    for (size_t i = 0; i < count; i++)
        if (!(fields[i] = strsep(&line, ":")))
            return false;
    return true;
}

static bool read_id(const char *text, unsigned *id)
{
    int64_t value = 0;
    bool valid = text_to_int(text, 0, UINT32_MAX - 1, &value);
    *id = (unsigned)value;
    return valid;
}

// Looks for `name`, or if that is NULL for `uid`.
static bool find_user(const buf_t *passwd, const char *name, uid_t uid, account_t *account)
{
    autofree char *copy = xstrdup(buf_data(passwd));
    for (char *rest = copy, *fields[6]; rest;) {
        if (split(strsep(&rest, "\n"), fields, 6) && read_id(fields[2], &account->uid) &&
            read_id(fields[3], &account->gid) &&
            (name ? str_equal(fields[0], name) : account->uid == uid)) {
            account->name = xstrdup(fields[0]);
            account->home = xstrdup(*fields[5] ? fields[5] : "/");
            return true;
        }
    }
    return false;
}

static void add_group(account_t *account, gid_t gid)
{
    for (size_t i = 0; i < account->group_count; i++)
        if (account->groups[i] == gid)
            return;
    if (account->group_count == NGROUPS_MAX)
        return;
    account->groups = xrealloc(account->groups, account->group_count + 1, sizeof gid);
    account->groups[account->group_count++] = gid;
}

static void add_groups(const buf_t *group, account_t *account)
{
    add_group(account, account->gid);
    autofree char *copy = xstrdup(buf_data(group));
    for (char *rest = copy, *fields[4]; rest;) {
        gid_t gid;
        if (!split(strsep(&rest, "\n"), fields, 4) || !read_id(fields[2], &gid))
            continue;
        for (char *members = fields[3]; members;)
            if (str_equal(text_trim(strsep(&members, ",")), account->name))
                add_group(account, gid);
    }
}

bool account_load(const char *etc, const char *name, account_t *account, err_t *err)
{
    *account = (account_t){0};
    autobuf buf_t passwd = {0}, group = {0};
    if (!read_table(etc, "passwd", &passwd, err) || !read_table(etc, "group", &group, err))
        return false;
    uid_t uid = name ? 0 : getuid();
    if (!(name && find_user(&passwd, name, 0, account)) && !find_user(&passwd, NULL, uid, account))
        *account = (account_t){.name = uid ? xasprintf("%u", uid) : xstrdup("root"),
                               .home = xstrdup(uid ? "/" : "/root"),
                               .uid = uid,
                               .gid = name ? 0 : getgid()};
    add_groups(&group, account);
    return true;
}

void account_free(account_t *account)
{
    free(account->name);
    free(account->home);
    free(account->groups);
    *account = (account_t){0};
}

bool account_become(const account_t *account)
{
    return setgroups(account->group_count, account->groups) == 0 && setgid(account->gid) == 0 &&
           setuid(account->uid) == 0;
}

void account_set_variables(const account_t *account)
{
    setenv("HOME", account->home, true);
    setenv("USER", account->name, true);
    setenv("LOGNAME", account->name, true);
}
