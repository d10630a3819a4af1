#include "actors/vmm/helpers/net/link.h"

#include <arpa/inet.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "actors/vmm/helpers/net/packet.h"
#include "base/buf.h"
#include "base/sock.h"

enum {
    PREFIX = sizeof(uint32_t),
    TAP_BATCH = 64, // frames, before the host's sockets get a turn
    STREAM_BATCH = 256 * KIB,
};

struct link {
    link_kind_t kind;
    int fd;
    buf_t input, output;
    size_t skip; // what is still to come of a frame that is too long
};

static bool check_stream(int fd, err_t *err)
{
    int type;
    socklen_t size = sizeof type;
    if (getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &size) != 0)
        return err_errno(err, "descriptor %d is not a stream socket", fd);
    return type == SOCK_STREAM || err_set(err, "descriptor %d is not a stream socket", fd);
}

static bool check_tap(int fd, err_t *err)
{
    struct ifreq request = {0};
    if (ioctl(fd, TUNGETIFF, &request) != 0)
        return err_errno(err, "descriptor %d is not a tap", fd);
    return (request.ifr_flags & (IFF_TAP | IFF_VNET_HDR)) == IFF_TAP ||
           err_set(err, "descriptor %d is not a tap for plain frames (IFF_TAP | IFF_NO_PI)", fd);
}

link_t *link_new(link_kind_t kind, int fd, err_t *err)
{
    if (!(kind == LINK_STREAM ? check_stream(fd, err) : check_tap(fd, err)))
        return NULL;
    fd_set_nonblocking(fd, true);
    link_t *link = xcalloc(1, sizeof *link);
    *link = (link_t){.kind = kind, .fd = fd};
    return link;
}

void link_destroy(link_t **link)
{
    if (!*link)
        return;
    fd_close(&(*link)->fd);
    buf_free(&(*link)->input);
    buf_free(&(*link)->output);
    free_at(link);
}

int link_fd(const link_t *link)
{
    return link->fd;
}

static bool receive_tap(link_t *link, link_frame_fn on_frame, void *context)
{
    uint8_t *frame = (uint8_t *)buf_reserve(&link->input, LINK_FRAME_MAX);
    for (int i = 0; i < TAP_BATCH; i++) {
        ssize_t count = read(link->fd, frame, LINK_FRAME_MAX);
        if (count <= 0)
            return io_would_block(count);
        if ((size_t)count <= LINK_FRAME_MAX)
            on_frame(context, frame, (size_t)count);
    }
    return true;
}

// Deals with the front of the input, or returns false if that takes more bytes.
static bool take_frame(link_t *link, link_frame_fn on_frame, void *context)
{
    size_t held = buf_len(&link->input);
    if (link->skip > 0) {
        size_t skipped = held < link->skip ? held : link->skip;
        buf_consume(&link->input, skipped);
        link->skip -= skipped;
        return link->skip == 0;
    }
    if (held < PREFIX)
        return false;
    const uint8_t *bytes = (const uint8_t *)buf_data(&link->input);
    size_t length = read_be32(bytes);
    if (length > LINK_FRAME_MAX) {
        buf_consume(&link->input, PREFIX);
        link->skip = length;
        return true;
    }
    if (held < PREFIX + length)
        return false;
    on_frame(context, bytes + PREFIX, length);
    buf_consume(&link->input, PREFIX + length);
    return true;
}

bool link_receive(link_t *link, link_frame_fn on_frame, void *context)
{
    if (link->kind == LINK_TAP)
        return receive_tap(link, on_frame, context);
    ssize_t count = buf_read(&link->input, link->fd, STREAM_BATCH);
    if (count <= 0)
        return io_would_block(count);
    while (take_frame(link, on_frame, context))
        continue;
    return true;
}

void link_send(link_t *link, const void *frame, size_t length)
{
    if (link->kind == LINK_TAP) {
        // This fails only while the interface is down, and then losing the frame is right.
        UNUSED ssize_t count = write(link->fd, frame, length);
    } else if (buf_len(&link->output) + PREFIX + length <= LINK_BACKLOG_MAX) {
        uint32_t prefix = htonl((uint32_t)length);
        buf_append(&link->output, &prefix, PREFIX);
        buf_append(&link->output, frame, length);
    }
}

size_t link_flush(link_t *link)
{
    if (buf_len(&link->output) == 0)
        return 0;
    ssize_t count = buf_write(&link->output, link->fd);
    // Nobody is left to read it. link_receive() reports the close.
    if (count < 0 && !io_would_block(count))
        buf_free(&link->output);
    return buf_len(&link->output);
}
