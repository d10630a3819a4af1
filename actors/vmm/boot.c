#include "actors/vmm/boot.h"

#include "actors/vmm/initrd.h"
#include "base/file.h"

char *boot_initrd(const machine_t *machine, err_t *err)
{
    if (machine->initrd)
        return xstrdup(machine->initrd);
    autofree char *agent = proc_find_own(BOOT_AGENT, err);
    autofree char *path = path_join(machine->dir, "initrd");
    return agent && initrd_write(path, machine->modules, agent, err) ? xstrdup(path) : NULL;
}

void boot_add_words(const machine_t *machine, int mtu, strv_t *words)
{
    if (machine->initrd)
        strv_add(words, "init=/sbin/init");
    strv_addf(words, "shed.name=%s", machine->name);
    if (machine->id)
        strv_addf(words, "shed.id=%s", machine->id);
    strv_extend(words, STRINGS("shed.upper=/dev/vda", "shed.lower=/dev/vdb"));
    if (mtu)
        strv_addf(words, "shed.mtu=%d", mtu);
    if (machine->shares.count)
        strv_add(words, "shed.shares=1");
    if (machine->module_disk)
        strv_add(words, "shed.modules=/dev/vdc");
}
