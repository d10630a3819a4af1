// The agent's HTTP API, through which the guest's processes publish to the bus.
#pragma once

// Listens on 127.0.0.1. If the port is taken, says so and keeps trying.
void publish_start(int port);
