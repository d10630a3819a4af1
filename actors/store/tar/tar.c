// libarchive sees only the plain bytes. Its own filters would unpack one stream inside another,
// each with a window of its own, and would hide from us a header that never ends.
#include "actors/store/tar/tar.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

// All that comes before an entry's content. A map of holes takes many times its size in memory.
#define HEADER_MAX (2 * MIB)

enum {
    PIECE_BYTES = 128 * 1024,
    MAGIC_BYTES = 4,
    GZIP_ONLY = 16,       // added to zlib's window size
    ZSTD_WINDOW_LOG = 27, // 128 MiB, the most that zstd itself takes unasked
};

struct tar {
    int fd;
    struct archive *archive;
    ZSTD_inBuffer in; // what is left of `packed`
    z_stream gzip;
    bool is_gzip;
    ZSTD_DStream *zstd;
    bool whole; // the input so far ends where a compressed stream does
    bool in_header;
    size_t header_bytes;
    unsigned char packed[PIECE_BYTES], plain[PIECE_BYTES];
};

static ssize_t fail_read(tar_t *self, const char *why)
{
    archive_set_error(self->archive, EINVAL, "%s", why ? why : "it is damaged");
    return -1;
}

// Adds to what is left of the input, and returns as read(2) does.
static ssize_t read_more(tar_t *self)
{
    if (self->in.pos == self->in.size)
        self->in = (ZSTD_inBuffer){.src = self->packed};
    ssize_t count;
    do
        count = read(self->fd, self->packed + self->in.size, PIECE_BYTES - self->in.size);
    while (count < 0 && errno == EINTR);
    if (count < 0)
        return fail_read(self, strerror(errno));
    self->in.size += (size_t)count;
    return count;
}

// These two unpack what input there is, and return how much that made, or -1.

static ssize_t unpack_gzip(tar_t *self)
{
    z_stream *stream = &self->gzip;
    stream->next_in = self->packed + self->in.pos;
    stream->avail_in = (uInt)(self->in.size - self->in.pos);
    stream->next_out = self->plain;
    stream->avail_out = PIECE_BYTES;
    int status = inflate(stream, Z_NO_FLUSH);
    if (status == Z_BUF_ERROR)
        return 0;
    if (status != Z_OK && status != Z_STREAM_END)
        return fail_read(self, stream->msg);
    self->in.pos = self->in.size - stream->avail_in;
    self->whole = status == Z_STREAM_END;
    if (self->whole)
        inflateReset(stream);
    return PIECE_BYTES - stream->avail_out;
}

static ssize_t unpack_zstd(tar_t *self)
{
    ZSTD_outBuffer out = {self->plain, PIECE_BYTES, 0};
    size_t before = self->in.pos, status = ZSTD_decompressStream(self->zstd, &out, &self->in);
    if (ZSTD_isError(status))
        return fail_read(self, ZSTD_getErrorName(status));
    if (out.pos || self->in.pos != before)
        self->whole = status == 0;
    return (ssize_t)out.pos;
}

static ssize_t read_compressed(tar_t *self)
{
    for (;;) {
        ssize_t count = self->is_gzip ? unpack_gzip(self) : unpack_zstd(self);
        if (count != 0)
            return count;
        if (self->in.pos == self->in.size && (count = read_more(self)) <= 0)
            return count < 0 || self->whole ? count : fail_read(self, "it ends early");
    }
}

static ssize_t read_plain(tar_t *self)
{
    if (self->in.pos == self->in.size && read_more(self) < 0)
        return -1;
    self->in.pos = self->in.size;
    return (ssize_t)self->in.size;
}

static la_ssize_t on_read(UNUSED struct archive *archive, void *context, const void **bytes)
{
    tar_t *self = context;
    if (self->in_header && self->header_bytes > HEADER_MAX)
        return fail_read(self, NULL);
    bool compressed = self->is_gzip || self->zstd;
    *bytes = compressed ? self->plain : self->packed;
    ssize_t count = compressed ? read_compressed(self) : read_plain(self);
    self->header_bytes += self->in_header && count > 0 ? (size_t)count : 0;
    return count;
}

static bool choose_decoder(tar_t *self)
{
    ssize_t count = 1;
    while (self->in.size < MAGIC_BYTES && count > 0)
        count = read_more(self);
    const unsigned char *start = self->packed;
    bool skippable = (start[0] & 0xF0) == 0x50 && memcmp(start + 1, "\x2A\x4D\x18", 3) == 0;
    self->is_gzip = memcmp(start, "\x1F\x8B\x08", 3) == 0;
    if (self->is_gzip && inflateInit2(&self->gzip, MAX_WBITS + GZIP_ONLY) != Z_OK)
        abort();
    if (skippable || memcmp(start, "\x28\xB5\x2F\xFD", MAGIC_BYTES) == 0) {
        self->zstd = ZSTD_createDStream();
        if (!self->zstd)
            abort();
        ZSTD_DCtx_setParameter(self->zstd, ZSTD_d_windowLogMax, ZSTD_WINDOW_LOG);
    }
    return count >= 0;
}

tar_t *tar_open(int fd, err_t *err)
{
    tar_t *self = xcalloc(1, sizeof *self);
    self->fd = fd;
    self->archive = archive_read_new();
    archive_read_support_format_tar(self->archive);
    archive_read_support_format_empty(self->archive);
    if (!choose_decoder(self) ||
        archive_read_open(self->archive, self, NULL, on_read, NULL) != ARCHIVE_OK) {
        tar_fail(self, err);
        tar_close(&self);
    }
    return self;
}

void tar_close(tar_t **tar)
{
    tar_t *self = *tar;
    if (!self)
        return;
    archive_read_free(self->archive);
    if (self->is_gzip)
        inflateEnd(&self->gzip);
    ZSTD_freeDStream(self->zstd);
    free_at(tar);
}

bool tar_next(tar_t *self, struct archive_entry **entry, err_t *err)
{
    if (archive_file_count(self->archive) > 0 &&
        archive_read_data_skip(self->archive) != ARCHIVE_OK)
        return tar_fail(self, err);
    self->in_header = true;
    self->header_bytes = 0;
    int status = archive_read_next_header(self->archive, entry);
    self->in_header = false;
    if (self->header_bytes > HEADER_MAX)
        return err_set(err, "an entry's headers are over the limit of %zu MiB", HEADER_MAX / MIB);
    if (status == ARCHIVE_EOF) {
        *entry = NULL;
        return true;
    }
    // A name that is not ASCII brings a warning, and comes through as the bytes that it is.
    return ((status == ARCHIVE_OK || status == ARCHIVE_WARN) && archive_entry_pathname(*entry)) ||
           tar_fail(self, err);
}

struct archive *tar_archive(const tar_t *self)
{
    return self->archive;
}

bool tar_fail(const tar_t *self, err_t *err)
{
    const char *why = archive_error_string(self->archive);
    return err_set(err, "it is not a whole tar, plain or in gzip or zstd (%s)",
                   why ? why : "it ends early");
}
