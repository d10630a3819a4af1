// Under a root server, QEMU opens its files as root and then, before the guest's first instruction,
// moves into an empty folder as a user that nothing else has.
#pragma once

#include "actors/vmm/driver.h"
#include "actors/vmm/qemu/edition.h"

// Adds the options for that, unless the server is not root, or is root of a user namespace that has
// no other user. `neighbour` is the pid of a process that lasts as long as this QEMU.
bool jail_prepare(const machine_t *machine, const qemu_edition_t *edition, pid_t neighbour,
                  strv_t *options, err_t *err);

// The user for `neighbour`, given the text of /proc/self/uid_map; 0 if there is none.
uid_t jail_choose_user(const char *uid_map, pid_t neighbour);
// The options as that edition spells them.
void jail_options(const qemu_edition_t *edition, uid_t user, strv_t *options);
