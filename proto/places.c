#include "proto/places.h"

#include <sys/utsname.h>
#include <unistd.h>

#include "base/file.h"

static bool holds(const char *folder, const char *name)
{
    autofree char *path = path_join(folder, name);
    return path_exists(path);
}

// A file of the Go shed's often has both blocks, of which that server read one.
static const backend_config_t *go_block(const server_config_t *config)
{
    struct utsname host;
    bool mac = uname(&host) == 0 && str_equal(host.sysname, "Darwin");
    bool vz = str_equal(config->default_backend, "vz") ||
              (mac && !str_equal(config->default_backend, "firecracker"));
    return vz ? &config->vz : &config->firecracker;
}

// What holds the Go shed's folders by default. A state_dir in the file keeps all defaults below it.
static char *go_root(const server_config_t *config, const backend_config_t *block, bool chosen,
                     const char *home)
{
    if (block == &config->vz && block->images_dir)
        return xstrdup(block->images_dir);
    if (chosen || (block == &config->vz && !home))
        return path_join(config->state_dir, block->name);
    return block == &config->vz ? path_join(home, "Library/Application Support/shed/vz")
                                : xstrdup("/var/lib/shed/firecracker");
}

static char *folder(const char *named, const char *root, const char *name)
{
    return named ? xstrdup(named) : path_join(root, name);
}

// Clients have pinned the Go shed's key, so it serves for as long as we have none of our own.
static char *key_folder(const server_config_t *config, bool may_inherit, const char *home)
{
    autofree char *theirs = geteuid() == 0 ? xstrdup("/etc/shed")
                            : home         ? path_join(home, ".shed")
                                           : NULL;
    bool inherit =
        may_inherit && theirs && holds(theirs, "host_key") && !holds(config->state_dir, "host_key");
    return xstrdup(inherit ? theirs : config->state_dir);
}

void places_settle(server_config_t *config, bool chosen, const char *home)
{
    const backend_config_t *block = go_block(config);
    autofree char *theirs = go_root(config, block, chosen, home);
    // The Go shed demands instance_dir of every file, but also ran without any file.
    autofree char *found = path_join(theirs, "instances");
    bool inherited =
        block->instance_dir || (access(found, W_OK) == 0 && !holds(config->state_dir, "instances"));
    const char *root = inherited ? theirs : config->state_dir;
    config->images_dir = inherited && block == &config->vz
                             ? xstrdup(root)
                             : folder(block->images_dir, root, "images");
    config->instances_dir = folder(block->instance_dir, root, "instances");
    config->uppers_dir = folder(block->uppers_dir, root, "uppers");
    config->snapshots_dir = folder(block->snapshots_dir, root, "snapshots");
    config->key_dir = key_folder(config, inherited || !chosen, home);
}

void places_free(server_config_t *config)
{
    free_at(&config->images_dir);
    free_at(&config->instances_dir);
    free_at(&config->uppers_dir);
    free_at(&config->snapshots_dir);
    free_at(&config->key_dir);
}
