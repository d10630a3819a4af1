// The lines on the agent's port 1028. The host sends one command; the agent answers "OK",
// "OK <value>", or "ERR <reason>" and closes. docs/guest.md describes the conversations.
#pragma once

#include <stdint.h>

#include "base/buf.h"

#define PROXY_CONNECT "CONNECT"         // <port> -> OK, then the stream
#define PROXY_LISTEN "LISTEN"           // <port> or 0 -> OK <port>, then ACCEPT lines
#define PROXY_LISTEN_UNIX "LISTEN-UNIX" // -> OK <path>, then ACCEPT lines
#define PROXY_CLAIM "CLAIM"             // <id> -> OK, then the accepted stream
#define PROXY_PORTS "PORTS"             // -> OK, then one PORTS line
#define PROXY_WATCH_PORTS "WATCH-PORTS" // -> OK, then a PORTS line now and at each change

// "OK CHUNKED", to CONNECT or CLAIM, says that the stream comes as base/chunks.h has it.
#define PROXY_CHUNKED "CHUNKED"

// What the Connect API upgrades to.
#define CONNECT_PROTOCOL "shed-tcp"

enum {
    PORT_MAX = 65535,
    PROXY_LINE_MAX = 256, // of a command or an ACCEPT line, with its newline
    PROXY_PORTS_LINE_MAX = 6 * (PORT_MAX + 1),
};

// "ACCEPT <id> <address> <port>". A Unix socket's peer is "local 0".
typedef struct {
    int64_t id;
    char address[48];
    int port;
} proxy_accept_t;

// A set of TCP ports, empty when zeroed.
typedef struct {
    uint8_t bits[(PORT_MAX + 1) / 8];
} port_set_t;

// Reads a whole string of digits as a port from 1 to PORT_MAX.
bool port_parse(const char *text, int *port);

void port_set_add(port_set_t *set, int port);
bool port_set_has(const port_set_t *set, int port);
// The lowest member above `port`, or 0.
int port_set_next(const port_set_t *set, int port);

// Each of these appends a whole line, or reads one that has lost its newline.
void proxy_accept_append(buf_t *out, const proxy_accept_t *accepted);
bool proxy_accept_parse(const char *line, proxy_accept_t *accepted);
// "PORTS 22 3000"
void proxy_ports_append(buf_t *out, const port_set_t *ports);
bool proxy_ports_parse(const char *line, port_set_t *ports);
