#include "actors/vmm/disks/usage.h"

#include <fts.h>
#include <sys/stat.h>

usage_t usage_of(const char *path)
{
    usage_t total = {0};
    FTS *walk =
        fts_open((char *[]){(char *)path, NULL}, FTS_PHYSICAL | FTS_NOCHDIR | FTS_XDEV, NULL);
    for (const FTSENT *entry; walk && (entry = fts_read(walk));)
        if (entry->fts_info == FTS_F)
            usage_add(&total, (usage_t){entry->fts_statp->st_size,
                                        entry->fts_statp->st_blocks * S_BLKSIZE});
    if (walk)
        fts_close(walk);
    return total;
}

void usage_add(usage_t *total, usage_t more)
{
    total->logical += more.logical;
    total->physical += more.physical;
}

json_t *usage_to_json(usage_t usage)
{
    return json_pack("{s:I,s:I}", "logical_bytes", (json_int_t)usage.logical, "physical_bytes",
                     (json_int_t)usage.physical);
}

usage_t usage_from_json(const json_t *json)
{
    return (usage_t){json_get_int(json, "logical_bytes"), json_get_int(json, "physical_bytes")};
}

json_t *usage_entry(const char *path, const char *kind, usage_t *total)
{
    usage_t usage = usage_of(path);
    usage_add(total, usage);
    json_t *entry = json_object();
    json_put_string(entry, "path", path);
    json_object_set_new(entry, "size", usage_to_json(usage));
    json_put_string(entry, "kind", kind);
    return entry;
}
