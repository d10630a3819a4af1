// Each shed's place on the bridge: a tap, an address and a vsock CID. Its record holds all three
// from its first boot until it is deleted. These calls block.
#pragma once

#include "actors/vmm/instance.h"
#include "proto/server_config.h"

enum {
    TAPS_MAX = 1024
};

// Gives the record a place unless it has one that still fits, and plugs its tap into the bridge.
bool taps_reserve(const instance_t *instance, const backend_config_t *config, record_t *record,
                  err_t *err);
// Removes the shed's tap and its filter.
void taps_forget(const instance_t *instance, const backend_config_t *config,
                 const record_t *record);
// The address of the guest's card.
char *taps_guest_mac(const record_t *record);
