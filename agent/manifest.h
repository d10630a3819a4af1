// The files in /etc/shed-extensions.d, each of which ties a namespace to a systemd unit.
#pragma once

#include "base/err.h"

enum {
    MANIFESTS_MAX = 1024
};

typedef struct {
    char *namespace; // of a bad file, what it says or else its name without ".yaml"
    char *unit;      // NULL if it names none
    char *problem;   // NULL unless the file is bad
} manifest_t;

typedef struct {
    manifest_t *items;
    size_t count;
} manifests_t;

#define automanifests __attribute__((cleanup(manifests_free)))

// Reads the .yaml and .yml files of a folder, by name. Fails only if the folder is unreadable.
bool manifests_read(const char *folder, manifests_t *manifests, err_t *err);
// The first good manifest of a namespace, or else a bad one, or else NULL.
const manifest_t *manifests_find(const manifests_t *manifests, const char *namespace);
void manifests_free(manifests_t *manifests);
