#include "agent/adopt.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "agent/account.h"
#include "agent/process.h"
#include "agent/sudo.h"
#include "base/file.h"
#include "base/log.h"

#define HOME "/home/" GUEST_USER
#define TABLE_MAX (16 * MIB)
#define SUDO_FOLDER "/run/shed/root" // a mount of its own, since /run allows no setuid
#define SUDO_COPY SUDO_FOLDER "/sudo"
#define SUDO_LINK "/usr/local/bin/sudo"

// Where the first line begins whose field number `index` is `value`, or NULL.
static const char *find_line(const char *table, int index, const char *value)
{
    for (const char *line = table; *line; line += strcspn(line, "\n") + 1) {
        const char *field = line;
        for (int i = 0; i < index && *field != '\n'; i++) {
            field += strcspn(field, ":\n");
            field += *field == ':';
        }
        if (str_starts(field, value) && field[strlen(value)] == ':')
            return line;
    }
    return NULL;
}

// Its last line is ended too.
static bool read_table(const char *path, buf_t *table, err_t *err)
{
    if (!file_read(path, TABLE_MAX, table, err) && errno != ENOENT)
        return false;
    if (strlen(buf_data(table)) != buf_len(table))
        return err_set(err, "%s is not text", path);
    if (buf_len(table) && !str_ends(buf_data(table), "\n"))
        buf_puts(table, "\n");
    return true;
}

static bool add_group(const char *etc, err_t *err)
{
    autofree char *path = path_join(etc, "group");
    autobuf buf_t table = {0};
    if (!read_table(path, &table, err))
        return false;
    if (!find_line(buf_data(&table), 2, "0"))
        buf_puts(&table, "root:x:0:\n");
    if (!find_line(buf_data(&table), 2, "1000") && !find_line(buf_data(&table), 0, GUEST_USER))
        buf_puts(&table, GUEST_USER ":x:1000:\n");
    return file_replace(path, buf_data(&table), buf_len(&table), 0644, err);
}

// PAM refuses an account that is missing here. It is written in place, to keep its owner and mode.
static bool add_shadow(const char *etc, err_t *err)
{
    autofree char *path = path_join(etc, "shadow");
    autobuf buf_t table = {0};
    if (!read_table(path, &table, err))
        return false;
    if (!path_exists(path) || find_line(buf_data(&table), 0, GUEST_USER))
        return true;
    buf_puts(&table, GUEST_USER ":*:::::::\n");
    autoclose int fd = open(path, O_WRONLY | O_CLOEXEC);
    return (fd >= 0 && fd_write_all(fd, buf_data(&table), buf_len(&table)) && fsync(fd) == 0) ||
           err_errno(err, "cannot write %s", path);
}

static bool add_sudoer(const char *etc, err_t *err)
{
    autofree char *folder = path_join(etc, "sudoers.d"), *path = path_join(folder, GUEST_USER);
    static const char rule[] = GUEST_USER " ALL=(ALL:ALL) NOPASSWD: ALL\n";
    mkdir(folder, 0750);
    return file_replace(path, rule, strlen(rule), 0440, err);
}

bool adopt_add_user(const char *etc, bool *added, err_t *err)
{
    autofree char *path = path_join(etc, "passwd");
    autobuf buf_t table = {0};
    *added = false;
    if (!read_table(path, &table, err))
        return false;
    const char *text = buf_data(&table), *rival = find_line(text, 2, "1000");
    if (find_line(text, 0, GUEST_USER))
        return true;
    autofree char *passwd =
        xasprintf("%s%.*s" GUEST_USER ":x:1000:1000::" HOME ":%s\n%s",
                  find_line(text, 2, "0") ? "" : "root:x:0:0::/root:/bin/sh\n",
                  (int)(rival ? (size_t)(rival - text) : strlen(text)), text,
                  access("/bin/bash", X_OK) == 0 ? "/bin/bash" : "/bin/sh", rival ? rival : "");
    // passwd comes last, so that a boot which is cut short leaves the work to the next.
    *added = add_group(etc, err) && add_shadow(etc, err) && add_sudoer(etc, err) &&
             file_replace(path, passwd, strlen(passwd), 0644, err);
    return *added;
}

static bool lend_sudo(err_t *err)
{
    char target[sizeof SUDO_COPY + 1] = {0};
    bool linked =
        readlink(SUDO_LINK, target, sizeof target - 1) > 0 && str_equal(target, SUDO_COPY);
    if (sudo_find_real() || (!linked && path_exists(SUDO_LINK))) {
        if (linked)
            unlink(SUDO_LINK);
        return true;
    }
    mkdir("/run/shed", 0755);
    mkdir(SUDO_FOLDER, 0755);
    if (mount("tmpfs", SUDO_FOLDER, "tmpfs", MS_NODEV, "mode=755,size=16m") != 0)
        return err_errno(err, "cannot mount " SUDO_FOLDER);
    return (process_copy_program(SUDO_COPY, 04755) && (linked || !symlink(SUDO_COPY, SUDO_LINK))) ||
           err_errno(err, "cannot provide " SUDO_LINK);
}

void adopt_image(void)
{
    err_t err;
    bool added;
    if (!adopt_add_user("/etc", &added, &err))
        log_warn("cannot add the user " GUEST_USER ": %s", err.text);
    if (added) {
        mkdir("/home", 0755);
        mkdir(HOME, 0755);
        if (chown(HOME, ADOPTED_ID, ADOPTED_ID) != 0 || !file_sync(HOME, &err))
            log_warn("cannot make " HOME ": %s", strerror(errno));
    }
    if (!lend_sudo(&err))
        log_warn("%s", err.text);
}
