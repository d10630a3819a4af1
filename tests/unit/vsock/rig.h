// The whole helper in the test's thread, between a stand-in for QEMU and one for the guest.
// Nothing moves except inside these calls, so the tests are deterministic.
#pragma once

#include "actors/vmm/helpers/vsock/connection.h"
#include "actors/vmm/helpers/vsock/vhost.h"
#include "tests/unit/unit.h"
#include "tests/unit/vsock/driver.h"

enum {
    GUEST_PORT = 1024,
    GUEST_WINDOW = 256 * 1024,
    GUEST_PAYLOAD = 4096, // of a receive buffer, as in Linux
    PAYLOAD_MAX = 64 * 1024,
};

typedef struct virtio_vsock_hdr header_t;

typedef struct {
    struct ev_loop *loop;
    device_t *device;
    vhost_t *vhost;
    char *path;
    int listener, qemu_fd, vhost_fd;
    int kicks[VHOST_RINGS], calls[VHOST_RINGS];
    ram_t ram;
    queue_t queues[VHOST_RINGS];
    bool starving;       // the guest offers no new receive buffers
    const char *payload; // of the last packet received
} rig_t;

// A connection: the client's socket, and what the guest puts in its headers.
typedef struct {
    int fd;
    uint32_t host_port, window, forwarded;
} link_t;

// With NULL for `limits`, no deadline passes during a test.
void rig_open(rig_t *rig, const device_limits_t *limits);
void rig_close(rig_t *rig);
// Runs the helper until it has nothing to do.
void rig_run(rig_t *rig);
// Runs it until the next event, such as a timer.
void rig_wait(rig_t *rig);

// Sends a message with `fd` unless that is -1.
void qemu_send(rig_t *rig, uint32_t request, const void *payload, size_t size, int fd);
// Takes the reply to `request`, and returns its size.
size_t qemu_take_reply(rig_t *rig, uint32_t request, vhost_payload_t *payload);
void qemu_send_memory(rig_t *rig);
void qemu_start_rings(rig_t *rig);
void qemu_stop_rings(rig_t *rig);

// Makes fresh queues and starts the device.
void guest_boot(rig_t *rig);
header_t guest_header(const link_t *link, uint16_t op);
// Sends `size` bytes of payload, whatever the header claims.
void guest_send_raw(rig_t *rig, header_t header, const void *payload, size_t size);
void guest_send(rig_t *rig, const link_t *link, uint16_t op, uint32_t flags);
void guest_write(rig_t *rig, const link_t *link, const void *payload, size_t size);
// False if no packet has come.
bool guest_receive(rig_t *rig, header_t *header);
header_t guest_expect(rig_t *rig, uint16_t op);
void guest_expect_nothing(rig_t *rig);

// Connects and sends `text`.
int client_dial(rig_t *rig, const char *text);
void client_expect(int fd, const char *text);
void client_expect_nothing(int fd);
void client_expect_end(int fd);

// Has the guest accept the request of the client at `fd`.
link_t link_accept(rig_t *rig, int fd, uint32_t window);
link_t link_open(rig_t *rig, uint32_t window);
