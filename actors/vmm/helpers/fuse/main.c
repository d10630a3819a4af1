// shed-fuse: joins a guest's FUSE connection (proto/fuse_link.h) to a virtiofsd.
#include <linux/fuse.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/socket.h>

#include "actors/vmm/helpers/confine/confine.h"
#include "actors/vmm/helpers/fuse/queue.h"
#include "base/args.h"
#include "base/file.h"
#include "base/log.h"
#include "base/sock.h"
#include "proto/fuse_link.h"

enum {
    CALL_AGAIN_MS = 25,
    ANSWER_MAX = 32,
};

static bool receive(int fd, void *bytes, size_t length)
{
    return length == 0 || recv(fd, bytes, length, MSG_WAITALL) == (ssize_t)length;
}

static int dial(const char *path, err_t *err)
{
    int fd = sock_connect_unix(path, err);
    if (fd >= 0)
        fd_set_nonblocking(fd, false);
    return fd;
}

// The answer is the hypervisor's: "OK <port>", or it hangs up.
static int call_guest(const char *path, const char *tag)
{
    autoclose int fd = dial(path, &(err_t){0});
    if (fd < 0 || dprintf(fd, "CONNECT %u\n", fuse_link_port(tag)) < 0)
        return -1;
    char answer[ANSWER_MAX] = {0};
    for (size_t i = 0; i < sizeof answer - 1 && receive(fd, answer + i, 1); i++)
        if (answer[i] == '\n')
            return str_starts(answer, "OK ") ? fd_take(&fd) : -1;
    return -1;
}

// QEMU's virtiofsd fills all the room that a read has, whatever size was asked for.
static uint32_t reply_room(const struct fuse_in_header *request, uint32_t length)
{
    const struct fuse_read_in *asked = (const void *)(request + 1);
    if (request->opcode != FUSE_READ || length < sizeof *request + sizeof *asked)
        return FUSE_LINK_MESSAGE_MAX;
    uint64_t room = sizeof(struct fuse_out_header) + (uint64_t)asked->size;
    return room < FUSE_LINK_MESSAGE_MAX ? (uint32_t)room : FUSE_LINK_MESSAGE_MAX;
}

static bool pass_request(int guest, queue_t *queue)
{
    struct fuse_in_header header, *request = queue_room(queue);
    if (!receive(guest, &header, sizeof header) || header.len < sizeof header ||
        header.len > FUSE_LINK_MESSAGE_MAX ||
        !receive(guest, request + 1, header.len - sizeof header))
        return false;
    *request = header;
    queue_submit(queue, header.len, reply_room(request, header.len));
    return true;
}

static bool pass_replies(queue_t *queue, int guest)
{
    uint32_t length;
    for (const void *reply; (reply = queue_finish(queue, &length));)
        if (!fd_write_all(guest, reply, length))
            return false;
    return true;
}

// Waiting on the guest holds up only this share of its own.
static bool carry(int guest, int server, queue_t *queue, err_t *err)
{
    for (;;) {
        struct pollfd events[] = {{queue_room(queue) ? guest : -1, POLLIN, 0},
                                  {queue_fd(queue), POLLIN, 0},
                                  {server, POLLIN, 0}};
        if (poll(events, ARRAY_LEN(events), -1) < 0)
            continue;
        if (events[2].revents)
            return err_set(err, "the file server has ended");
        if ((events[1].revents && !pass_replies(queue, guest)) ||
            (events[0].revents && !pass_request(guest, queue)))
            return true;
    }
}

static bool run(const args_t *args, err_t *err)
{
    const char *tag = args_operand(args, 2);
    autoclose int server = dial(args_operand(args, 0), err), guest = -1;
    queue_t *queue = server >= 0 ? queue_new(server, err) : NULL;
    if (!queue)
        return err_wrap(err, "%s", tag);
    // The guest listens once it has booted and been told to mount.
    while ((guest = call_guest(args_operand(args, 1), tag)) < 0 &&
           poll(&(struct pollfd){server, POLLIN, 0}, 1, CALL_AGAIN_MS) == 0)
        continue;
    bool done = confine(STRINGS("recvfrom"), err) && carry(guest, server, queue, err);
    queue_destroy(&queue);
    return done || err_wrap(err, "%s", tag);
}

static const args_command_t command = {
    .name = "shed-fuse",
    .operands = "SERVER_SOCKET VSOCK_SOCKET TAG",
    .summary = "Carry one mounted directory between a guest and its file server",
    .details = "shed-server runs this for each directory of a firecracker shed. It exits when\n"
               "either side does.",
    .run = run,
};

int main(int argc, char **argv)
{
    signal(SIGPIPE, SIG_IGN);
    return args_main(&command, argc, argv);
}
