#include "agent/fuse.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <linux/fuse.h>
#include <linux/vm_sockets.h>

#include "agent/process.h"
#include "base/file.h"
#include "proto/fuse_link.h"

enum {
    CALL_WAIT_MS = 20000,
    DEVICE_FD = STDIN_FILENO, // in the process that carries the messages
};

static int take_call(const char *tag, err_t *err)
{
    struct sockaddr_vm place = {
        .svm_family = AF_VSOCK, .svm_cid = VMADDR_CID_ANY, .svm_port = fuse_link_port(tag)};
    autoclose int listener = socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (listener < 0 || bind(listener, (struct sockaddr *)&place, sizeof place) != 0 ||
        listen(listener, 1) != 0) {
        err_errno(err, "cannot listen for its file server");
        return -1;
    }
    while (poll(&(struct pollfd){listener, POLLIN, 0}, 1, CALL_WAIT_MS) > 0) {
        autoclose int link =
            accept4(listener, (struct sockaddr *)&place, &(socklen_t){sizeof place}, SOCK_CLOEXEC);
        if (link >= 0 && place.svm_cid == VMADDR_CID_HOST)
            return fd_take(&link);
    }
    err_set(err, "its file server did not call; see the shed's console log");
    return -1;
}

static bool receive(int link, void *bytes, size_t length)
{
    return length == 0 || recv(link, bytes, length, MSG_WAITALL) == (ssize_t)length;
}

static void *carry_replies(void *context)
{
    int link = *(int *)context;
    struct fuse_out_header *reply = xcalloc(1, FUSE_LINK_MESSAGE_MAX);
    while (receive(link, reply, sizeof *reply) && reply->len >= sizeof *reply &&
           reply->len <= FUSE_LINK_MESSAGE_MAX &&
           receive(link, reply + 1, reply->len - sizeof *reply)) {
        // The kernel refuses the reply to a request that it has given up, which does no harm.
        UNUSED ssize_t count = write(DEVICE_FD, reply, reply->len);
    }
    _exit(0);
}

// Signals stay blocked, so that programs which are told to end can still save their work. Once
// this exits, every use of the mount fails at once.
static _Noreturn void carry(int device, int link)
{
    dup2(device, DEVICE_FD);
    process_close_others(link);
    setsid();
    prctl(PR_SET_NAME, "shed-fuse");
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0); // freeing memory must never wait for this mount
    process_shield_from_oom(true);
    pthread_t replies;
    if (pthread_create(&replies, NULL, carry_replies, &link) != 0)
        _exit(1);
    struct fuse_in_header *request = xcalloc(1, FUSE_LINK_MESSAGE_MAX);
    for (;;) {
        ssize_t count = read(DEVICE_FD, request, FUSE_LINK_MESSAGE_MAX);
        if (count < 0 && (errno == ENOENT || errno == EINTR))
            continue;
        // virtiofs sends no interrupts, so its servers expect none.
        if (count <= 0 ||
            (request->opcode != FUSE_INTERRUPT && !fd_write_all(link, request, (size_t)count)))
            _exit(0);
    }
}

bool fuse_mount(const char *tag, const char *target, unsigned long flags, err_t *err)
{
    autoclose int device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (device < 0)
        return err_errno(err, "the guest's kernel has no FUSE: /dev/fuse");
    autoclose int link = take_call(tag, err);
    if (link < 0)
        return false;
    autofree char *options = xasprintf(
        "fd=%d,rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions", device);
    if (mount(tag, target, "fuse", flags, options) != 0)
        return err_errno(err, "cannot mount at %s", target);
    if (process_fork() == 0)
        carry(device, link);
    fd_close(&device);
    struct stat status;
    if (stat(target, &status) == 0)
        return true;
    err_errno(err, "its file server does not answer");
    umount2(target, MNT_DETACH);
    return false;
}
