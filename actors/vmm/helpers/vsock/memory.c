#include "actors/vmm/helpers/vsock/memory.h"

#include <sys/mman.h>
#include <sys/param.h>
#include <unistd.h>

// How far a region starts behind the page boundary at which its mapping must.
static size_t lead_of(const region_t *region)
{
    return region->file_offset % (size_t)getpagesize();
}

bool memory_add(memory_t *self, const region_t *region, int fd, err_t *err)
{
    if (self->count == MEMORY_REGIONS_MAX)
        return err_set(err, "guest memory has more than %d regions", MEMORY_REGIONS_MAX);
    if (region->size == 0 || region->size > UINT64_MAX - region->guest_address ||
        region->size > UINT64_MAX - region->qemu_address)
        return err_set(err, "a region of guest memory is empty or wraps around");
    off_t end = lseek(fd, 0, SEEK_END);
    if (end < 0)
        return err_errno(err, "cannot examine guest memory");
    // Touching a page beyond the file's end would raise SIGBUS.
    uint64_t file_size = (uint64_t)end;
    if (region->file_offset > file_size || region->size > file_size - region->file_offset)
        return err_set(err, "a region of guest memory lies beyond the end of its file");

    size_t lead = lead_of(region);
    char *mapping = mmap(NULL, lead + region->size, PROT_READ | PROT_WRITE, MAP_SHARED, fd,
                         (off_t)(region->file_offset - lead));
    if (mapping == MAP_FAILED)
        return err_errno(err, "cannot map guest memory");
    // The guest's secrets do not belong in our core dump.
    madvise(mapping, lead + region->size, MADV_DONTDUMP);
    self->regions[self->count] = *region;
    self->starts[self->count++] = mapping + lead;
    return true;
}

void memory_clear(memory_t *self)
{
    for (size_t i = 0; i < self->count; i++) {
        size_t lead = lead_of(&self->regions[i]);
        munmap(self->starts[i] - lead, lead + self->regions[i].size);
    }
    self->count = 0;
}

void *memory_at_guest(const memory_t *self, uint64_t address, size_t *length)
{
    for (size_t i = 0; i < self->count; i++) {
        const region_t *region = &self->regions[i];
        // An address below the region wraps to an offset beyond it.
        uint64_t offset = address - region->guest_address;
        if (offset < region->size) {
            *length = MIN(*length, region->size - offset);
            return self->starts[i] + offset;
        }
    }
    return NULL;
}

void *memory_at_qemu(const memory_t *self, uint64_t address, size_t length)
{
    for (size_t i = 0; i < self->count; i++) {
        const region_t *region = &self->regions[i];
        uint64_t offset = address - region->qemu_address;
        if (offset < region->size && length <= region->size - offset)
            return self->starts[i] + offset;
    }
    return NULL;
}
