// The host's side of the sheds' network: one bridge, its NAT and its rules. These calls block.
#pragma once

#include "base/json.h"
#include "proto/server_config.h"

// The result of `ip -json ARGUMENTS`, a list.
json_t *bridge_ask_ip(const char *const *arguments, err_t *err);
// Runs ip, nft or the like.
bool bridge_run(const char *const *argv, err_t *err);

// The bridge's own address.
char *bridge_gateway(const backend_config_t *config);
// The DNS server for guests, or NULL if the host has none that they could reach.
char *bridge_resolver(const backend_config_t *config);
// Makes the bridge if it is missing, and replaces its rules. `links` is what `ip link` shows.
bool bridge_prepare(const backend_config_t *config, const json_t *links, err_t *err);
// Lets a guest that is booting open a connection to one TCP port of the bridge's address. The leave
// runs out by itself, and the connection stays.
bool bridge_admit(const backend_config_t *config, const char *guest, int port, err_t *err);
// Looks for what would keep guests from the network, and changes nothing. The fault is
// `fatal` if bridge_prepare() would fail on it.
bool bridge_diagnose(const backend_config_t *config, bool *fatal, err_t *err);

bool bridge_host_forwards(void);
// Has the host forward IPv4, now and after a reboot.
bool bridge_enable_forwarding(err_t *err);
