// libslirp on a libev loop: the TCP/IP stack that turns a guest's packets into the host's sockets.
#pragma once

#include <ev.h>
#include <stdint.h>

#include "base/err.h"

// libslirp limits neither its sockets nor its memory. The first limit is set on the whole process,
// and past it new flows are refused. Past the second, in resident bytes, every flow is reset.
#define STACK_DESCRIPTORS_MAX 4096
#define STACK_MEMORY_MAX (512 * MIB)

typedef struct net_stack net_stack_t;
typedef void (*stack_send_fn)(void *context, const void *frame, size_t length);

// `send` takes the frames for the guest.
net_stack_t *stack_new(struct ev_loop *loop, size_t mtu, stack_send_fn send, void *context,
                       err_t *err);
void stack_destroy(net_stack_t **stack);

// Call before the loop sleeps. Without `may_read`, what remote peers send waits in the kernel.
void stack_before_sleep(net_stack_t *stack, bool may_read);
// Call when it wakes, before any other callback: this also sets libslirp's clock.
void stack_after_sleep(net_stack_t *stack);
// Takes a frame that has passed the filter.
void stack_input(net_stack_t *stack, const uint8_t *frame, size_t length);
