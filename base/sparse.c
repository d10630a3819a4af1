#include "base/sparse.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/os.h"

#define BLOCK_BYTES (4 * KIB)
#define CHUNK_BYTES MIB
#define WRITE_BEHIND_BYTES (8 * MIB)

typedef struct {
    int from, to;
    const sparse_options_t *options;
    char *chunk;
    size_t unflushed;
} copy_t;

static size_t least(size_t left, size_t right)
{
    return left < right ? left : right;
}

static bool is_zero(const char *bytes, size_t length)
{
    return bytes[0] == 0 && memcmp(bytes, bytes + 1, length - 1) == 0;
}

// Writes each run of blocks that are not all zeros.
static bool write_chunk(const copy_t *self, off_t offset, size_t length)
{
    for (size_t start = 0, end; start < length; start = end + BLOCK_BYTES) {
        end = start;
        while (end < length && !is_zero(self->chunk + end, least(BLOCK_BYTES, length - end)))
            end += least(BLOCK_BYTES, length - end);
        if (end > start && (lseek(self->to, offset + (off_t)start, SEEK_SET) < 0 ||
                            !fd_write_all(self->to, self->chunk + start, end - start)))
            return false;
    }
    return true;
}

static bool copy_range(copy_t *self, off_t offset, off_t end)
{
    const sparse_options_t *options = self->options;
    while (offset < end) {
        if (options->cancelled && options->cancelled(options->context)) {
            errno = ECANCELED;
            return false;
        }
        ssize_t count =
            pread(self->from, self->chunk, least(CHUNK_BYTES, (size_t)(end - offset)), offset);
        if (count == 0)
            errno = ENODATA; // the file has shrunk
        if (count <= 0 || !write_chunk(self, offset, (size_t)count))
            return false;
        offset += count;
        self->unflushed += (size_t)count;
        if (options->write_behind && self->unflushed >= WRITE_BEHIND_BYTES) {
            os_start_writing(self->to);
            self->unflushed = 0;
        }
    }
    return true;
}

static bool copy_data(copy_t *self)
{
    struct stat status;
    if (fstat(self->from, &status) != 0 || ftruncate(self->to, status.st_size) != 0)
        return false;
    for (off_t end = 0; end < status.st_size;) {
        off_t start = lseek(self->from, end, SEEK_DATA);
        if (start < 0)
            return errno == ENXIO; // only a hole is left
        end = lseek(self->from, start, SEEK_HOLE);
        if (end < 0 || !copy_range(self, start, end))
            return false;
    }
    return true;
}

bool sparse_copy(int from, const char *to, const sparse_options_t *options, err_t *err)
{
    autoclose int fd = open(to, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return err_errno(err, "cannot make %s", to);
    if (os_clone_file(fd, from))
        return true;
    autofree char *chunk = xcalloc(1, CHUNK_BYTES);
    // A network filesystem may tell of a failed write only at the close.
    if (copy_data(&(copy_t){from, fd, options, chunk, 0}) && close(fd_take(&fd)) == 0)
        return true;
    err_errno(err, "cannot copy the disk");
    unlink(to);
    return false;
}
