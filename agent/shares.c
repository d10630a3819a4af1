#include "agent/shares.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "agent/account.h"
#include "base/file.h"
#include "base/text.h"

#define PROBLEM_MAX (4 * KIB)
// The Go shed's, and the least cache under which a file can be mapped for writing.
#define OPTIONS_9P "trans=fd,rfdno=%d,wfdno=%d,version=9p2000.L,msize=1048576,cache=mmap"

enum {
    CALL_RETRIES = 3 // 15 s in all
};

// A folder made in the user's home is the user's, so that ~/.config stays usable beside a mount at
// ~/.config/gh.
static bool make_folder(const char *path, const account_t *user, err_t *err)
{
    if (path_exists(path))
        return true;
    autofree char *parent = path_parent(path), *home = xasprintf("%s/", user->home);
    return make_folder(parent, user, err) &&
           ((mkdir(path, 0755) == 0 &&
             (!str_starts(path, home) || chown(path, user->uid, user->gid) == 0)) ||
            err_errno(err, "cannot make %s", path));
}

static bool make_target(const char *target, err_t *err)
{
    account_t user = {0};
    bool made = account_load("/etc", GUEST_USER, &user, err) && make_folder(target, &user, err);
    account_free(&user);
    return made;
}

// `address` is "a.b.c.d:port".
static int call_server(const char *address, err_t *err)
{
    autofree char *host = xstrdup(address ? address : "");
    char *rest = host;
    struct sockaddr_in place = {.sin_family = AF_INET};
    int64_t port;
    if (inet_pton(AF_INET, strsep(&rest, ":"), &place.sin_addr) != 1 || !rest ||
        !text_to_int(rest, 1, UINT16_MAX, &port)) {
        err_set(err, "a 9p mount needs an IPv4 address and a port");
        return -1;
    }
    place.sin_port = htons((uint16_t)port);
    autoclose int link = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (link < 0 || setsockopt(link, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0 ||
        setsockopt(link, IPPROTO_TCP, TCP_SYNCNT, &(int){CALL_RETRIES}, sizeof(int)) != 0 ||
        connect(link, (struct sockaddr *)&place, sizeof place) != 0) {
        err_errno(err,
                  "cannot reach its file server at %s (the host's firewall must let the bridge in)",
                  address);
        return -1;
    }
    return fd_take(&link);
}

bool shares_mount(const json_t *request, err_t *err)
{
    const char *type = json_get_string(request, "type"), *tag = json_get_string(request, "tag");
    const char *target = json_get_string(request, "target");
    bool bind = str_equal(type, "bind"), remote = str_equal(type, "9p");
    if ((!bind && !remote && !str_equal(type, "virtiofs")) || str_empty(tag) || !target ||
        *target != '/')
        return err_set(err, "a mount needs a known type, a tag and an absolute target");
    autofree char *waiting = path_join(SHARES_WAITING, tag);
    autobuf buf_t problem = {0};
    if (bind && file_read(waiting, PROBLEM_MAX, &problem, err))
        return err_set(err, "%s", buf_data(&problem));
    if (json_is_true(json_object_get(request, "make_target")) && !make_target(target, err))
        return false;
    // A bind keeps the flags that the host gave it.
    unsigned long flags = MS_NOSUID | MS_NODEV;
    if (json_is_true(json_object_get(request, "readonly")))
        flags |= MS_RDONLY;
    autoclose int link = remote ? call_server(json_get_string(request, "address"), err) : -1;
    if (remote && link < 0)
        return false;
    autofree char *options = remote ? xasprintf(OPTIONS_9P, link, link) : NULL;
    if (mount(bind ? waiting : tag, target, type, bind ? MS_BIND : flags, options) == 0)
        return true;
    return errno == ENODEV ? err_set(err, "the guest's kernel has no %s", type)
                           : err_errno(err, "cannot mount at %s", target);
}

bool shares_flush(const json_t *paths, err_t *err)
{
    bool flushed = true;
    for (size_t i = 0; i < json_array_size(paths); i++) {
        const char *path = json_string_value(json_array_get(paths, i));
        autoclose int fd = path ? open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
        if (fd >= 0 && syncfs(fd) != 0)
            flushed = err_errno(err, "cannot flush %s", path);
    }
    return flushed;
}
