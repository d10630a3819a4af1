// What a backend must provide. The lifecycle does the rest, the same way for all of them: disks,
// records, waiting for the agent, stopping, adopting, and ending the processes started here.
#pragma once

#include "actors/vmm/instance.h"
#include "base/proc.h"
#include "proto/server_config.h"

// The process that is the shed: it runs for as long as the guest does.
#define MACHINE_MAIN "vm"
// The helper, if the backend has one, without which the guest cannot be reached.
#define MACHINE_LINK "vsock"
// In a machine's folder, the socket that takes "CONNECT <port>".
#define MACHINE_SOCKET "vsock.sock"
// Or, with `socket_per_port`, the start of the names port-1024.sock and so on.
#define MACHINE_PORT_SOCKETS "port"

// The ways in which an agent can mount a share.
#define SHARE_VIRTIOFS "virtiofs"
#define SHARE_BIND "bind"
#define SHARE_9P "9p"

// A host directory that the driver offers to the guest under `tag`. Inside, the guest's user must
// own what the directory's owner does, and a read-only one must stay so whatever the guest does.
typedef struct {
    const host_mount_t *mount;
    char *tag;     // also the role of its file server, if it has one
    char *source;  // resolved: a symlink in it is a guest's doing, and must not be followed
    char *address; // with SHARE_9P, the launch sets it to its file server's "address:port"
} share_t;

typedef struct {
    share_t *items;
    size_t count;
} share_list_t;

// One shed, as a driver sees it. All paths are absolute.
typedef struct {
    const char *name;
    const char *id;  // for the guest, as shed.id= beside shed.name=; may be NULL
    const char *dir; // private to this shed, for sockets and other files of one run
    const backend_config_t *config;
    const record_t *record; // for what the driver has reserved
    int cpus, memory_mb;
    const char *upper, *lower; // an ext4 image and an erofs image
    const char *kernel;
    const char *initrd;      // the image's own, to boot instead of ours; usually NULL
    const char *modules;     // a cpio archive of what that kernel must load to boot
    const char *module_disk; // an erofs image of all its modules, if `lower` has another kernel's
    int console;             // whatever is written here reaches the shed's console log
    share_list_t shares;
} machine_t;

typedef struct {
    const char *name;
    const char *id_prefix;     // of the API's container_id
    const char *guest_address; // the API's ip_address; NULL if `reserve` gives each its own
    bool survives_reboot;      // so only a power-off ends the machine
    bool socket_per_port;
    bool may_hang_at_boot; // so a boot that stays silent is begun again, once
    // If the guest cannot freeze its own disk: the socket in its folder that does (base/freeze.h).
    const char *freeze_socket;
    bool shares_kernel;     // with the host, so it has no use for an image's kernel or initrd
    const char *share_type; // NULL if it cannot share directories
    bool shares_only_writable;
    // Optional. Whether a machine that has `count` shares can have another.
    bool (*check_share)(size_t count, err_t *err);
    // Whether this host can run the backend. The error says what to install. On success, `how`
    // gets a phrase for people, such as "KVM".
    bool (*check)(const backend_config_t *config, const char **how, err_t *err);
    // Optional. Looks further, for `doctor` and "detect", at a host that has passed the check. A
    // fault is `fatal` if no shed could boot.
    bool (*diagnose)(const backend_config_t *config, bool *fatal, err_t *err);
    // Optional. Before each launch: makes ready what the shed holds until it is deleted, and saves
    // the record if that changes it.
    bool (*reserve)(const instance_t *instance, const backend_config_t *config, record_t *record,
                    err_t *err);
    // Starts the machine's processes with machine_spawn(), and does not wait for the guest. Runs
    // on a worker. After a failure, the lifecycle ends whatever was started.
    bool (*launch)(const machine_t *machine, err_t *err);
    // Optional. Called once a shed's processes have ended, however they did, and before its disk
    // is used again or removed: clears away what they left in the kernel. There may be nothing.
    bool (*release)(const char *dir, const char *upper, err_t *err);
    // Optional. Whether a server died in the midst of its launch, so that it will never boot.
    bool (*is_unstarted)(const char *dir);
    // Optional. Before a shed's folder is removed: gives up what it holds outside that.
    void (*forget)(const instance_t *instance, const backend_config_t *config,
                   const record_t *record);
} driver_t;

// Starts a process of the machine in its folder. It outlives the server, and its output goes to
// the console log unless `spec` says otherwise. `role` names it in messages and its pid file.
bool machine_spawn(const machine_t *machine, const char *role, const proc_spec_t *spec, err_t *err);
