// What our code takes from glibc and macOS lacks, though most of it is in POSIX.1-2024. With
// SHED_POSIX this is included before every file, and turns each name into its twin in
// compat_posix.c. Unlike the originals the twins set a descriptor's flags in a second step, which
// is safe because proc_spawn() closes whatever it was not asked to pass on.
#pragma once

#include <fcntl.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#ifdef __APPLE__
#define SOCK_NONBLOCK 0x10000000
#define SOCK_CLOEXEC 0x20000000
#define TCP_KEEPIDLE TCP_KEEPALIVE
#define st_ctim st_ctimespec
#define st_mtim st_mtimespec
extern char **environ;
#endif

int compat_pipe2(int ends[2], int flags);
int compat_socket(int family, int type, int protocol);
int compat_socketpair(int family, int type, int protocol, int ends[2]);
int compat_accept4(int listener, struct sockaddr *address, socklen_t *size, int flags);
// On a Mac, fsync() stops at the drive's cache.
int compat_fsync(int fd);
void *compat_memrchr(const void *bytes, int byte, size_t length);
void *compat_mempcpy(void *to, const void *from, size_t length);
void compat_explicit_bzero(void *bytes, size_t length);
char *compat_secure_getenv(const char *name);
char *compat_strchrnul(const char *text, int byte);
typedef void compat_visit_fn(const void *node, VISIT when, void *context);
void compat_twalk_r(const void *root, compat_visit_fn *visit, void *context);

#ifdef SHED_POSIX
#define pipe2(...) compat_pipe2(__VA_ARGS__)
#define socket(...) compat_socket(__VA_ARGS__)
#define socketpair(...) compat_socketpair(__VA_ARGS__)
#define accept4(...) compat_accept4(__VA_ARGS__)
#define fsync(...) compat_fsync(__VA_ARGS__)
#define fdatasync(...) compat_fsync(__VA_ARGS__)
#define memrchr(...) compat_memrchr(__VA_ARGS__)
#define mempcpy(...) compat_mempcpy(__VA_ARGS__)
#define explicit_bzero(...) compat_explicit_bzero(__VA_ARGS__)
#define strchrnul(...) compat_strchrnul(__VA_ARGS__)
#define twalk_r(...) compat_twalk_r(__VA_ARGS__)
#define secure_getenv(...) compat_secure_getenv(__VA_ARGS__)
#endif
