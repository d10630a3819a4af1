#include "extensions/credentials/wire/agent_protocol.h"

#include <errno.h>
#include <poll.h>

#include "base/clock.h"

void ssh_put_byte(buf_t *out, uint8_t value)
{
    buf_append(out, &value, 1);
}

void ssh_put_number(buf_t *out, uint32_t value)
{
    for (int shift = 24; shift >= 0; shift -= 8)
        ssh_put_byte(out, (uint8_t)(value >> shift));
}

void ssh_put_string(buf_t *out, span_t value)
{
    ssh_put_number(out, (uint32_t)value.length);
    buf_append(out, value.data, value.length);
}

bool ssh_take_byte(span_t *in, uint8_t *value)
{
    if (in->length == 0)
        return false;
    *value = (uint8_t)*in->data++;
    in->length--;
    return true;
}

bool ssh_take_number(span_t *in, uint32_t *value)
{
    *value = 0;
    for (int i = 0; i < 4; i++) {
        uint8_t byte;
        if (!ssh_take_byte(in, &byte))
            return false;
        *value = *value << 8 | byte;
    }
    return true;
}

bool ssh_take_string(span_t *in, span_t *value)
{
    uint32_t length;
    if (!ssh_take_number(in, &length) || length > in->length)
        return false;
    *value = (span_t){in->data, length};
    *in = (span_t){in->data + length, in->length - length};
    return true;
}

// Whether a call that moved `count` bytes can be followed by another, having waited if it must.
static bool may_go_on(ssize_t count, int fd, short events, int64_t deadline_ms)
{
    if (count == 0)
        errno = ECONNRESET;
    if (count >= 0 || !io_would_block(count))
        return count > 0;
    int ready =
        poll(&(struct pollfd){fd, events, 0}, 1, deadline_ms ? clock_ms_until(deadline_ms) : -1);
    if (ready == 0)
        errno = ETIMEDOUT;
    return ready != 0;
}

bool ssh_agent_send(int fd, span_t message, int64_t deadline_ms)
{
    autobuf buf_t out = {0};
    ssh_put_string(&out, message);
    while (buf_len(&out))
        if (!may_go_on(buf_write(&out, fd), fd, POLLOUT, deadline_ms))
            return false;
    return true;
}

static bool fill(int fd, buf_t *in, size_t length, int64_t deadline_ms)
{
    while (buf_len(in) < length)
        if (!may_go_on(buf_read(in, fd, length - buf_len(in)), fd, POLLIN, deadline_ms))
            return false;
    return true;
}

bool ssh_agent_receive(int fd, buf_t *message, int64_t deadline_ms)
{
    autobuf buf_t header = {0};
    if (!fill(fd, &header, sizeof(uint32_t), deadline_ms))
        return false;
    span_t bytes = span_of(&header);
    uint32_t length;
    ssh_take_number(&bytes, &length);
    errno = EMSGSIZE;
    return length <= SSH_AGENT_MESSAGE_MAX && fill(fd, message, length, deadline_ms);
}
