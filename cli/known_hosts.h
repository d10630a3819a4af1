// The pinned SSH host keys in ~/.shed/known_hosts.
#pragma once

#include "base/openssh.h"

enum {
    HOST_KEY_MAX = 4096 // an RSA key of 16384 bits takes 2800
};

typedef struct {
    char text[HOST_KEY_MAX]; // "TYPE BASE64", and nothing else
    char fingerprint[64];    // "SHA256:...", as ssh-keygen -l shows it
} host_key_t;

// Reads one public key as a server announces it. A comment after it is dropped.
bool host_key_parse(const char *line, host_key_t *key, err_t *err);

typedef enum {
    PIN_NONE,
    PIN_SAME,
    PIN_OTHER,   // the label has keys, and `key` is not among them
    PIN_UNKNOWN, // no plain line names the label, but a hashed one or a pattern might
} pin_t;

// `key` may be NULL, which no line matches.
bool known_hosts_find(const char *path, const char *label, const host_key_t *key, pin_t *pin,
                      err_t *err);
// Whether one key is pinned for both labels.
bool known_hosts_share_key(const char *path, const char *label, const char *other);
// Makes `key` the label's only key. Other lines stay.
bool known_hosts_set(const char *path, const char *label, const host_key_t *key, err_t *err);
