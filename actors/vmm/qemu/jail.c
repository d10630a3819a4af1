#include "actors/vmm/qemu/jail.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/file.h"

#define EMPTY_FOLDER "empty" // in the machine's, which is QEMU's working directory

enum {
    FIRST_USER = 0x6f000000, // with any pid added, still below the ids of container sheds
    NOBODY = 65534,
};

static bool is_mapped(const char *map, uid_t user)
{
    for (char *rest = (char *)map;;) {
        unsigned long first = strtoul(rest, &rest, 10);
        strtoul(rest, &rest, 10);
        unsigned long count = strtoul(rest, &rest, 10);
        if (count == 0 || (user >= first && user - first < count))
            return count > 0;
    }
}

uid_t jail_choose_user(const char *uid_map, pid_t neighbour)
{
    uid_t own = FIRST_USER + (uid_t)neighbour;
    return is_mapped(uid_map, own) ? own : is_mapped(uid_map, NOBODY) ? NOBODY : 0;
}

void jail_options(const qemu_edition_t *edition, uid_t user, strv_t *options)
{
    strv_extend(options, edition->has_chroot ? STRINGS("-chroot", EMPTY_FOLDER)
                                             : STRINGS("-run-with", "chroot=" EMPTY_FOLDER));
    strv_add(options, edition->has_runas ? "-runas" : "-run-with");
    strv_addf(options, "%s%u:%u", edition->has_runas ? "" : "user=", user, user);
}

bool jail_prepare(const machine_t *machine, const qemu_edition_t *edition, pid_t neighbour,
                  strv_t *options, err_t *err)
{
    if (geteuid() != 0)
        return true;
    autobuf buf_t map = {0};
    // A kernel without user namespaces has no such file, and every id.
    if (!path_exists("/proc/self/uid_map"))
        buf_puts(&map, "0 0 4294967295");
    else if (!file_read("/proc/self/uid_map", MIB, &map, err))
        return false;
    uid_t user = jail_choose_user(buf_data(&map), neighbour);
    if (user == 0)
        return true;
    autofree char *empty = path_join(machine->dir, EMPTY_FOLDER);
    if (!dir_make(empty, err))
        return false;
    jail_options(edition, user, options);
    return true;
}
