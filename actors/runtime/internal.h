// What the runtime's own files share.
//
// Each actor has one ROUTER socket, bound to inproc://actor/NAME and connected to every other
// actor's, so a message takes one hop. A worker's socket is bound to nothing, and connects to an
// actor when it first writes to it.
#pragma once

#include "actors/runtime/runtime.h"

#define ACTOR_MONITOR "monitor"
#define ACTOR_WATCHDOG "watchdog"
#define TAP_ENDPOINT "inproc://monitor/tap"

enum {
    QUEUE_MAX = 16384,    // messages waiting from one sender to one receiver
    TAP_QUEUE_MAX = 4096, // copies waiting for the monitor, and for each of its readers
    REQUESTS_MAX = 16384, // requests that one actor has not answered yet
    WORKERS_MAX = 2048,   // for one actor
};

struct actor {
    char *name;
    const server_config_t *config;
    const actor_class_t *class; // NULL for a worker
    void *state;
    bool stopping;

    struct ev_loop *loop;
    void *socket;
    zhashx_t *peers; // the names that a worker has connected to
    ev_io readable;
    ev_idle backlog;
    bool draining;

    const strv_t *roster;
    int64_t received, run, run_peak; // a run of messages ends when the mailbox is empty
    bool measuring;                  // one of the open requests is the one for the metrics

    uint64_t last_id;
    uint32_t trace, last_trace, own_trace;
    zhashx_t *asks;      // by id
    zhashx_t *requests;  // by sender and id
    request_t *answered; // to be freed once the running callback has returned
    size_t answers_due;  // counts withdrawn asks too

    bool tapped;
    void *tap;
    uint64_t tap_dropped;

    zhashx_t *workers; // by name
    struct worker_self *as_worker;
};

// One message on its way, with what the monitor says about it.
typedef struct {
    const char *to;
    msg_header_t header;
    msg_type_t topic;  // the type that opened the exchange
    int64_t opened_us; // when that arrived, on the steady clock; 0 for the opener itself
} route_t;

// actor.c
actor_t *actor_new(const char *name, const server_config_t *config, bool worker, err_t *err);
void actor_destroy(actor_t **actor);
void actor_bind(actor_t *actor);
void actor_connect(actor_t *actor, const char *to);
// Takes in what has arrived, connections included.
void actor_drain(actor_t *actor);
// False with errno EAGAIN if the queue is full, or another errno if the receiver is gone.
bool actor_send(actor_t *actor, const route_t *route, const msg_t *msg);
uint32_t actor_trace(actor_t *actor);
// A socket that drops what is unsent when it is closed, or NULL with errno set.
void *socket_new(int type, int queue_max);
// The descriptor that tells of a change on a socket. It is edge-triggered.
int socket_fd(void *socket);

// ask.c
void ask_receive(actor_t *actor, const msg_header_t *header, msg_t *msg);
void ask_fail_all(actor_t *actor);

// measure.c
void measure_answer(actor_t *actor, request_t *request);

// request.c
request_t *request_open(actor_t *actor, const char *from, const msg_header_t *header, msg_t **msg);
void request_receive_cancel(actor_t *actor, const char *from, uint64_t id);
void request_free_answered(actor_t *actor);
void request_fail_all(actor_t *actor);

// worker.c
// Takes a message between a worker and its parent, and returns false for any other.
bool worker_receive(actor_t *actor, const char *from, const msg_header_t *header, msg_t *msg);
void worker_tell_all(actor_t *parent, const msg_t *msg);

// monitor.c, watchdog.c; their arguments are the other actors' names, as a strv_t
extern const actor_class_t monitor_actor, watchdog_actor;
// tap.c
void tap_switch(actor_t *actor, bool on);
void tap_copy(actor_t *actor, const route_t *route, const msg_t *msg);
