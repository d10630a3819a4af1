#include "actors/vmm/helpers/share/ninep.h"

#include <arpa/inet.h>
#include <endian.h>
#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/share/owner.h"
#include "base/file.h"
#include "base/sock.h"
#include "base/strv.h"

#define DIALECT "9P2000.L"

enum {
    TVERSION = 100,
    RVERSION = 101,
    TATTACH = 104,
    TYPE_AT = 4,      // after the size
    HEADER_SIZE = 7,  // size[4] type[1] tag[2]
    ATTACH_KEPT = 11, // those and fid[4]
    ATTACH_SIZE = 24, // those and afid[4] uname[2] aname[3] n_uname[4]
    VERSION_SIZE = 21,
    READ_SIZE = 128 * 1024,
};

typedef struct {
    int listener, server, guest;
    struct in_addr owner;
    bool called; // by the owner, who gets one connection
    buf_t heard, requests, replies;
} link_t;

static void put_number(buf_t *to, uint32_t number, size_t size)
{
    buf_append(to, &(uint32_t){htole32(number)}, size);
}

static void put_text(buf_t *to, const char *text)
{
    put_number(to, (uint32_t)strlen(text), 2);
    buf_puts(to, text);
}

bool ninep_greet(int server, err_t *err)
{
    autobuf buf_t asked = {0};
    char answer[VERSION_SIZE];
    put_number(&asked, VERSION_SIZE, 4);
    put_number(&asked, TVERSION, 1);
    put_number(&asked, UINT16_MAX, 2);
    put_number(&asked, NINEP_MESSAGE_MAX, 4);
    put_text(&asked, DIALECT);
    return (send(server, buf_data(&asked), VERSION_SIZE, MSG_NOSIGNAL) == VERSION_SIZE &&
            recv(server, answer, VERSION_SIZE, MSG_WAITALL) == VERSION_SIZE &&
            answer[TYPE_AT] == RVERSION) ||
           err_set(err, "diod did not answer in " DIALECT);
}

static void put_attach(buf_t *to, const char *original)
{
    put_number(to, ATTACH_SIZE, 4);
    buf_append(to, original + TYPE_AT, ATTACH_KEPT - TYPE_AT);
    put_number(to, UINT32_MAX, 4); // no authentication
    put_text(to, "");
    put_text(to, "/");
    put_number(to, GUEST_USER_ID, 4);
}

bool ninep_adapt(buf_t *from, buf_t *to)
{
    for (uint32_t size; buf_len(from) >= HEADER_SIZE; buf_consume(from, size)) {
        const char *message = buf_data(from);
        bool attach = message[TYPE_AT] == TATTACH;
        memcpy(&size, message, sizeof size);
        size = le32toh(size);
        if (size < (attach ? ATTACH_KEPT : HEADER_SIZE) || size > NINEP_MESSAGE_MAX)
            return false;
        if (buf_len(from) < size)
            break;
        if (attach)
            put_attach(to, message);
        else
            buf_append(to, message, size);
    }
    return true;
}

// The listener stays open, so that no other program gets a port that the firewall lets through.
static void take_call(link_t *self)
{
    struct sockaddr_in peer = {0};
    autoclose int caller = sock_accept(self->listener);
    if (caller >= 0 && !self->called &&
        getpeername(caller, (struct sockaddr *)&peer, &(socklen_t){sizeof peer}) == 0 &&
        peer.sin_addr.s_addr == self->owner.s_addr) {
        self->guest = fd_take(&caller);
        self->called = true;
    }
}

// These two tell whether the connection lasts.
static bool fill(buf_t *queue, int fd)
{
    ssize_t count = buf_read(queue, fd, READ_SIZE);
    return count > 0 || io_would_block(count);
}

static bool drain(buf_t *queue, int fd)
{
    ssize_t count = buf_len(queue) ? buf_write(queue, fd) : 0;
    return count >= 0 || io_would_block(count);
}

// A side is read only when all that it sent before has been passed on.
static struct pollfd interest(int fd, const buf_t *from_it, const buf_t *to_it)
{
    short events = (short)((buf_len(from_it) ? 0 : POLLIN) | (buf_len(to_it) ? POLLOUT : 0));
    return (struct pollfd){events ? fd : -1, events, 0};
}

static bool is_readable(const struct pollfd *watched)
{
    return (watched->events & POLLIN) && (watched->revents & ~POLLOUT);
}

// A guest that hangs up has unmounted, which is no fault: only the server's end returns false.
static bool step(link_t *self)
{
    struct pollfd watched[] = {interest(self->guest, &self->requests, &self->replies),
                               interest(self->server, &self->replies, &self->requests),
                               {self->listener, POLLIN, 0}};
    if (poll(watched, ARRAY_LEN(watched), -1) < 0)
        return true;
    if (is_readable(&watched[0]) &&
        !(fill(&self->heard, self->guest) && ninep_adapt(&self->heard, &self->requests)))
        fd_close(&self->guest);
    if ((is_readable(&watched[1]) && !fill(&self->replies, self->server)) ||
        !drain(&self->requests, self->server))
        return false;
    if (self->guest < 0 || !drain(&self->replies, self->guest)) {
        fd_close(&self->guest);
        buf_free(&self->replies);
    }
    if (watched[2].revents)
        take_call(self);
    return true;
}

void ninep_relay(int listener, const char *guest, int server, err_t *err)
{
    link_t link = {.listener = listener, .server = server, .guest = -1};
    signal(SIGPIPE, SIG_IGN);
    fd_set_nonblocking(listener, true);
    fd_set_nonblocking(server, true);
    if (inet_pton(AF_INET, guest, &link.owner) != 1) {
        err_set(err, "'%s' is not an IPv4 address", guest);
    } else if (confine(STRINGS("accept4", "getpeername", "setsockopt"), err)) {
        while (step(&link))
            continue;
        err_set(err, "diod has ended");
    }
    fd_close(&link.guest);
    buf_free(&link.heard);
    buf_free(&link.requests);
    buf_free(&link.replies);
}
