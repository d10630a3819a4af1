#include "agent/identity.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/os.h"
#include "base/text.h"

// Lists that block advertisements make for hosts files of several megabytes.
#define ETC_FILE_MAX (64 * MIB)
// Holds the name, and any id, of the shed that the other files were made for.
#define NAME_FILE "shed-name"
#define HOSTS_MARK "# set by shed"
#define RESOLVER_MARK "# Written by shed at each boot. Remove this line to keep your own changes.\n"

enum {
    MACHINE_ID_BYTES = 16
};

// A file's text: "" if it is missing, and NULL if it cannot be read.
static char *read_text(const char *path)
{
    autobuf buf_t content = {0};
    err_t err;
    return file_read(path, ETC_FILE_MAX, &content, &err) || errno == ENOENT ? buf_take(&content)
                                                                            : NULL;
}

static char *get(const char *etc, const char *name)
{
    autofree char *path = path_join(etc, name);
    return read_text(path);
}

bool identity_put_file(const char *path, const char *text, err_t *err)
{
    autofree char *present = read_text(path);
    if (str_equal(present, text))
        return true;
    autofree char *draft = xasprintf("%s.shed-new", path);
    autoclose int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644);
    if (fd >= 0 && fd_write_all(fd, text, strlen(text)) && rename(draft, path) == 0)
        return true;
    err_errno(err, "cannot write %s", path);
    unlink(draft);
    return false;
}

static bool put(const char *etc, const char *name, const char *text)
{
    autofree char *path = path_join(etc, name);
    err_t err;
    bool written = identity_put_file(path, text, &err);
    if (!written)
        log_warn("%s", err.text);
    return written;
}

static bool write_machine_id(const char *etc, bool renew)
{
    autofree char *present = renew ? NULL : get(etc, "machine-id");
    if (present && strspn(present, "0123456789abcdef") == (size_t)2 * MACHINE_ID_BYTES)
        return true;
    uint8_t bytes[MACHINE_ID_BYTES];
    os_random(bytes, sizeof bytes);
    autobuf buf_t id = {0};
    for (size_t i = 0; i < sizeof bytes; i++)
        buf_printf(&id, "%02x", bytes[i]);
    buf_puts(&id, "\n");
    return put(etc, "machine-id", buf_data(&id));
}

// The name in the hostname file, or NULL if there is none that the kernel would take.
static char *read_hostname(const char *etc)
{
    autofree char *text = get(etc, "hostname");
    for (char *rest = text; rest;) {
        const char *line = text_trim(strsep(&rest, "\n"));
        if (*line && *line != '#')
            return strlen(line) <= HOST_NAME_MAX ? xstrdup(line) : NULL;
    }
    return NULL;
}

// Only the line with our mark is ours. sudo is slow and noisy if the name does not resolve.
static void write_hosts(const char *etc, const char *hostname)
{
    autofree char *present = get(etc, "hosts");
    if (!present)
        return;
    autofree char *ours = xasprintf("127.0.1.1\t%s " HOSTS_MARK, hostname);
    autobuf buf_t hosts = {0};
    if (!strstr(present, "localhost"))
        buf_puts(&hosts, "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n");
    bool placed = false;
    for (char *rest = present; !str_empty(rest);) {
        const char *line = strsep(&rest, "\n");
        bool marked = strstr(line, HOSTS_MARK);
        if (!marked || !placed) {
            buf_puts(&hosts, marked ? ours : line);
            buf_puts(&hosts, "\n");
        }
        placed |= marked;
    }
    if (!placed)
        buf_printf(&hosts, "%s\n", ours);
    put(etc, "hosts", buf_data(&hosts));
}

// What an image brings names the resolver of the machine that built it.
static bool write_resolver(const char *etc, const char *dns, bool first_boot)
{
    autofree char *path = path_join(etc, "resolv.conf");
    autofree char *present = read_text(path);
    struct stat status;
    bool has_content = lstat(path, &status) == 0 && status.st_size > 0;
    if (!first_boot && has_content && !(present && str_starts(present, RESOLVER_MARK)))
        return true;
    autofree char *text = xasprintf(RESOLVER_MARK "nameserver %s\n", dns);
    return put(etc, "resolv.conf", text);
}

void identity_set_resolver(const char *etc, const char *dns)
{
    write_resolver(etc, dns, false);
}

char *identity_write(const char *etc, const char *name, const char *id, const char *dns)
{
    mkdir(etc, 0755);
    autofree char *line = xasprintf("%s\n", name);
    autofree char *previous = get(etc, NAME_FILE);
    autofree char *owner = id ? xasprintf("%s%s\n", line, id) : xstrdup(line);
    bool renamed = !str_equal(previous, owner);

    bool complete = write_machine_id(etc, renamed);
    char *hostname = renamed ? NULL : read_hostname(etc);
    if (!hostname) {
        hostname = xstrdup(name);
        complete &= put(etc, "hostname", line);
    }
    write_hosts(etc, hostname);
    if (dns)
        complete &= write_resolver(etc, dns, str_empty(previous));
    if (renamed && complete)
        put(etc, NAME_FILE, owner);
    return hostname;
}
