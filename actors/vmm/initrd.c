// Writes an initramfs. The kernel unpacks any number of "newc" cpio archives, one after another.
#include "actors/vmm/initrd.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "base/file.h"

// Headers and contents each start on a multiple of four bytes.
static void align(buf_t *archive)
{
    buf_append(archive, "\0\0\0", -buf_len(archive) % 4);
}

static void add_entry(buf_t *archive, const char *name, unsigned mode, const buf_t *content)
{
    size_t name_size = strlen(name) + 1;
    // Inode, mode, uid, gid, links, time, size, four device numbers, the name's size, checksum.
    const size_t fields[] = {0, mode, 0, 0, 1, 0, buf_len(content), 0, 0, 0, 0, name_size, 0};
    align(archive);
    buf_puts(archive, "070701");
    for (size_t i = 0; i < ARRAY_LEN(fields); i++)
        buf_printf(archive, "%08zx", fields[i]);
    buf_append(archive, name, name_size);
    align(archive);
    buf_append(archive, buf_data(content), buf_len(content));
}

bool initrd_write(const char *path, const char *modules, const char *init, err_t *err)
{
    autobuf buf_t archive = {0}, program = {0};
    if (!file_read(modules, INITRD_PART_MAX, &archive, err) ||
        !file_read(init, INITRD_PART_MAX, &program, err))
        return false;
    add_entry(&archive, "init", S_IFREG | 0755, &program);
    add_entry(&archive, "TRAILER!!!", 0, &(buf_t){0});

    // Every launch writes it anew, so it need not outlast a crash.
    autoclose int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    return (fd >= 0 && fd_write_all(fd, buf_data(&archive), buf_len(&archive))) ||
           err_errno(err, "cannot write %s", path);
}
