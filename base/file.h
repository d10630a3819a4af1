// Files and folders, written so that a crash leaves either the old content or the new.
#pragma once

#include "base/buf.h"
#include "base/err.h"
#include "base/strv.h"

char *path_join(const char *folder, const char *name);
char *path_parent(const char *path);
// Replaces a leading "~/" with the home directory.
char *path_expand(const char *path);
// Joins a relative path to the working directory. Nothing is resolved.
char *path_absolute(const char *path);
// Does not follow a final symlink.
bool path_exists(const char *path);

// Appends a file of at most `limit` bytes to `content`. errno tells a missing file apart.
bool file_read(const char *path, size_t limit, buf_t *content, err_t *err);
// The whole lines among a file's last `limit` bytes, cleaned for display; "" if it is unreadable.
char *file_tail(const char *path, size_t limit);
// Replaces a file durably: write a neighbour, fsync, rename, fsync the folder.
bool file_replace(const char *path, const void *bytes, size_t length, mode_t mode, err_t *err);
// Renames, and fsyncs the folder of `to`.
bool file_rename(const char *from, const char *to, err_t *err);
// fsyncs a file or a folder.
bool file_sync(const char *path, err_t *err);
// Opens `path`, creating it, and locks it until the descriptor is closed. Without `wait`, a lock
// that is held elsewhere fails with errno EWOULDBLOCK.
int file_lock(const char *path, bool wait, err_t *err);
// Writes everything to a blocking descriptor, or fails with errno set.
bool fd_write_all(int fd, const void *bytes, size_t length);

// Makes a folder and its missing parents durably, private to their owner.
bool dir_make(const char *path, err_t *err);
// Adds the names in a folder to `names`, sorted. A missing folder is empty.
bool dir_list(const char *path, strv_t *names, err_t *err);
// Removes a file or a whole folder, following no symlink and entering no other filesystem.
// What is already gone counts as removed.
bool tree_remove(const char *path, err_t *err);
