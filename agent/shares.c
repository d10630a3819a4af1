#include "agent/shares.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "agent/account.h"
#include "agent/fuse.h"
#include "base/file.h"

#define PROBLEM_MAX (4 * KIB)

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

bool shares_mount(const json_t *request, err_t *err)
{
    const char *type = json_get_string(request, "type"), *tag = json_get_string(request, "tag");
    const char *target = json_get_string(request, "target");
    bool bind = str_equal(type, "bind"), fuse = str_equal(type, "fuse");
    if ((!bind && !fuse && !str_equal(type, "virtiofs")) || str_empty(tag) || !target ||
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
    if (fuse)
        return fuse_mount(tag, target, flags, err);
    if (mount(bind ? waiting : tag, target, type, bind ? MS_BIND : flags, NULL) == 0)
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
