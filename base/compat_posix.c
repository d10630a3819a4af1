// A name in brackets is the C library's own function, not the macro that leads here.
#include "base/compat.h"

enum {
    SOCK_FLAGS = SOCK_NONBLOCK | SOCK_CLOEXEC
};

// Clears O_NONBLOCK too, since BSD's accept() passes the listener's on.
static int set_flags(int fd, int sock_flags)
{
    if (fd < 0)
        return fd;
    if (sock_flags & SOCK_CLOEXEC)
        fcntl(fd, F_SETFD, FD_CLOEXEC);
    int others = fcntl(fd, F_GETFL) & ~O_NONBLOCK;
    fcntl(fd, F_SETFL, others | (sock_flags & SOCK_NONBLOCK ? O_NONBLOCK : 0));
    return fd;
}

static int set_both(int result, const int ends[2], int sock_flags)
{
    for (int i = 0; result == 0 && i < 2; i++)
        set_flags(ends[i], sock_flags);
    return result;
}

int compat_pipe2(int ends[2], int flags)
{
    return set_both(pipe(ends), ends,
                    (flags & O_CLOEXEC ? SOCK_CLOEXEC : 0) |
                        (flags & O_NONBLOCK ? SOCK_NONBLOCK : 0));
}

int compat_socket(int family, int type, int protocol)
{
    return set_flags((socket)(family, type & ~SOCK_FLAGS, protocol), type);
}

int compat_socketpair(int family, int type, int protocol, int ends[2])
{
    return set_both((socketpair)(family, type & ~SOCK_FLAGS, protocol, ends), ends, type);
}

int compat_accept4(int listener, struct sockaddr *address, socklen_t *size, int flags)
{
    return set_flags(accept(listener, address, size), flags);
}

int compat_fsync(int fd)
{
#ifdef F_FULLFSYNC
    if (fcntl(fd, F_FULLFSYNC) == 0)
        return 0;
#endif
    return (fsync)(fd);
}

void *compat_memrchr(const void *bytes, int byte, size_t length)
{
    for (const unsigned char *at = bytes; length-- > 0;)
        if (at[length] == (unsigned char)byte)
            return (void *)(at + length);
    return NULL;
}

void *compat_mempcpy(void *to, const void *from, size_t length)
{
    return (char *)memcpy(to, from, length) + length;
}

void compat_explicit_bzero(void *bytes, size_t length)
{
    for (volatile unsigned char *at = bytes; length > 0; length--)
        *at++ = 0;
}

char *compat_secure_getenv(const char *name)
{
    return getuid() == geteuid() && getgid() == getegid() ? getenv(name) : NULL;
}

char *compat_strchrnul(const char *text, int byte)
{
    const char *found = strchr(text, byte);
    return (char *)(found ? found : text + strlen(text));
}

typedef struct {
    compat_visit_fn *visit;
    void *context;
} walk_t;

static _Thread_local walk_t walk;

static void visit_node(const void *node, VISIT when, int depth)
{
    (void)depth;
    walk.visit(node, when, walk.context);
}

void compat_twalk_r(const void *root, compat_visit_fn *visit, void *context)
{
    walk_t outer = walk;
    walk = (walk_t){visit, context};
    twalk(root, visit_node);
    walk = outer;
}
