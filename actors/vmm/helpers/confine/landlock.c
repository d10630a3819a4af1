#include "actors/vmm/helpers/confine/landlock.h"

#include <fcntl.h>
#include <linux/landlock.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/file.h"

// Every right that the first version of Landlock knows.
#define ALL_RIGHTS ((LANDLOCK_ACCESS_FS_MAKE_SYM << 1) - 1)

bool landlock_available(void)
{
    return syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION) > 0;
}

static bool allow_beside(int rules, const char *file, err_t *err)
{
    autofree char *folder = path_parent(file);
    autoclose int fd = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);
    const struct landlock_path_beneath_attr rule = {LANDLOCK_ACCESS_FS_READ_FILE, fd};
    return fd < 0 ||
           syscall(SYS_landlock_add_rule, rules, LANDLOCK_RULE_PATH_BENEATH, &rule, 0) == 0 ||
           err_errno(err, "cannot allow reading in %s", folder);
}

bool landlock_allow_only(const strv_t *files, err_t *err)
{
    if (!landlock_available())
        return true;
    const struct landlock_ruleset_attr handled = {.handled_access_fs = ALL_RIGHTS};
    autoclose int rules = (int)syscall(SYS_landlock_create_ruleset, &handled, sizeof handled, 0);
    if (rules < 0)
        return err_errno(err, "cannot make Landlock rules");
    for (size_t i = 0; i < files->count; i++) {
        autofree char *target = realpath(files->items[i], NULL);
        if (!allow_beside(rules, files->items[i], err) ||
            (target && !allow_beside(rules, target, err)))
            return false;
    }
    return syscall(SYS_landlock_restrict_self, rules, 0) == 0 ||
           err_errno(err, "cannot apply Landlock rules");
}
