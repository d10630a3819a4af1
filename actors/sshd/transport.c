#include "actors/sshd/transport.h"

#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/sock.h"
#include "base/text.h"

// OpenSSH's client tells a server that its stdout is closed only if the version starts like this.
// Without that news, `ssh NAME yes | head -1` would never end.
#define SOFTWARE_VERSION "OpenSSH_compatible shed"

#define CIPHERS "chacha20-poly1305@openssh.com,aes128-ctr,aes192-ctr,aes256-ctr"
#define GCM_CIPHERS ",aes128-gcm@openssh.com,aes256-gcm@openssh.com"
#define COMPRESSIONS "none,zlib@openssh.com" // never before login

enum {
    READS_PER_ROUND = 64, // libssh reads 4 KiB at a time
    SETUP_PACKETS = 32,   // more than it takes to start a command
    // A vanished client is dropped after 5 minutes. TCP_USER_TIMEOUT stays off, as it would also
    // drop one that is merely suspended with a full socket.
    PROBE_IDLE_SECONDS = 120,
    PROBE_INTERVAL_SECONDS = 30,
    PROBE_COUNT = 6,
    // libssh queues without limit, both behind a full socket and during a key exchange.
    BACKLOG_PACKETS_MAX = 100 * 1000,
    UNSENT_BYTES_MAX = 1024 * 1024,
};

struct transport {
    ssh_session session;
    int fd; // a duplicate to watch, since libssh closes its own at any time
    endpoint_t client, server;
    struct ssh_counter_struct socket, packets;
    uint64_t packets_when_flushed;
    size_t unsent; // written to channels since the socket last took anything
    uint64_t last_sent;
    int64_t asked_us;      // when the last message came, if the client awaits its answer
    int64_t round_trip_us; // the shortest, through any proxies; or LEAD_UNLIMITED
    bool keyed, congested, woken;
    char *end_reason;

    struct ev_loop *loop;
    ev_io readable, writable;
    ev_timer lead_check;
    ev_prepare before_sleep;
    ev_idle stay_awake;
    const transport_class_t *class;
    void *context;
};

// Older libssh releases do not check AES-GCM tags (CVE-2026-59847).
static bool gcm_is_safe(void)
{
    return LIBSSH_GCM_BACKPORTED || ssh_version(SSH_VERSION_INT(0, 12, 1)) ||
           (ssh_version(SSH_VERSION_INT(0, 11, 5)) && !ssh_version(SSH_VERSION_INT(0, 12, 0)));
}

ssh_bind transport_bind_new(ssh_key *host_key, err_t *err)
{
    const char *ciphers = gcm_is_safe() ? CIPHERS GCM_CIPHERS : CIPHERS;
    ssh_bind bind = ssh_bind_new();
    if (bind && ssh_bind_options_set(bind, SSH_BIND_OPTIONS_PROCESS_CONFIG, &(bool){false}) == 0 &&
        ssh_bind_options_set(bind, SSH_BIND_OPTIONS_BANNER, SOFTWARE_VERSION) == 0 &&
        ssh_bind_options_set(bind, SSH_BIND_OPTIONS_CIPHERS_C_S, ciphers) == 0 &&
        ssh_bind_options_set(bind, SSH_BIND_OPTIONS_CIPHERS_S_C, ciphers) == 0 &&
        ssh_bind_options_set(bind, SSH_BIND_OPTIONS_IMPORT_KEY, *host_key) == 0) {
        *host_key = NULL;
        return bind;
    }
    err_set(err, "cannot set up libssh: %s", bind ? ssh_get_error(bind) : "out of memory");
    ssh_bind_free(bind);
    ssh_key_free(*host_key);
    *host_key = NULL;
    return NULL;
}

// Until its command starts the client uses Nagle's algorithm, so a delayed ACK costs it 40 ms.
static void hasten_acks(UNUSED const transport_t *self)
{
#ifdef TCP_QUICKACK
    if (self->packets.in_packets < SETUP_PACKETS)
        sock_set_option(self->fd, IPPROTO_TCP, TCP_QUICKACK, 1);
#endif
}

static void describe(const struct sockaddr_storage *place, socklen_t size, endpoint_t *endpoint)
{
    if (getnameinfo((const struct sockaddr *)place, size, endpoint->address,
                    sizeof endpoint->address, endpoint->port, sizeof endpoint->port,
                    NI_NUMERICHOST | NI_NUMERICSERV) != 0)
        *endpoint = (endpoint_t){"UNKNOWN", "0"};
}

static void describe_ends(transport_t *self)
{
    struct sockaddr_storage place = {0};
    socklen_t size = sizeof place;
    getpeername(self->fd, (struct sockaddr *)&place, &size);
    describe(&place, size, &self->client);
    size = sizeof place;
    getsockname(self->fd, (struct sockaddr *)&place, &size);
    describe(&place, size, &self->server);
}

static bool open_session(transport_t *self, ssh_bind bind, err_t *err)
{
    int fd = self->fd < 0 ? -1 : fcntl(self->fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return err_errno(err, "cannot duplicate a socket");
    self->session = ssh_new();
    if (!self->session || ssh_bind_accept_fd(bind, self->session, fd) != SSH_OK) {
        if (ssh_get_fd(self->session) != fd)
            close(fd);
        return err_set(err, "cannot set up libssh: %s", ssh_get_error(bind));
    }
    ssh_options_set(self->session, SSH_OPTIONS_COMPRESSION_C_S, COMPRESSIONS);
    ssh_options_set(self->session, SSH_OPTIONS_COMPRESSION_S_C, COMPRESSIONS);
    ssh_set_blocking(self->session, 0);
    ssh_set_counters(self->session, &self->socket, &self->packets);
    return true;
}

transport_t *transport_new(ssh_bind bind, int fd, err_t *err)
{
    transport_t *self = xcalloc(1, sizeof *self);
    self->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    self->round_trip_us = LEAD_UNLIMITED;
    if (!open_session(self, bind, err)) {
        transport_destroy(&self);
        return NULL;
    }
    sock_keep_alive(self->fd, PROBE_IDLE_SECONDS, PROBE_INTERVAL_SECONDS, PROBE_COUNT);
    describe_ends(self);
    return self;
}

static bool session_failed(const transport_t *self)
{
    return ssh_get_status(self->session) & (SSH_CLOSED | SSH_CLOSED_ERROR);
}

void transport_destroy(transport_t **transport)
{
    transport_t *self = *transport;
    if (!self)
        return;
    if (self->end_reason && !session_failed(self)) {
        // After a write, libssh holds the next one back until it has polled again.
        ssh_message_free(ssh_message_get(self->session));
        ssh_session_set_disconnect_message(self->session, self->end_reason);
        ssh_disconnect(self->session);
    }
    ssh_free(self->session);
    fd_close(&self->fd);
    free(self->end_reason);
    free_at(transport);
}

void transport_end(transport_t *self, const char *reason)
{
    if (!self->end_reason)
        self->end_reason = text_clean(reason, strlen(reason), TEXT_ONE_LINE);
    transport_wake(self);
}

bool transport_ended(const transport_t *self)
{
    return self->end_reason || session_failed(self);
}

void transport_wake(transport_t *self)
{
    self->woken = true;
    ev_idle_start(self->loop, &self->stay_awake);
}

void transport_explain(transport_t *self, const char *cause)
{
    autofree char *line = text_clean(cause, strlen(cause), TEXT_ONE_LINE);
    log_debug("refused %s port %s: %s", self->client.address, self->client.port, line);
    ssh_send_debug(self->session, line, true);
}

void transport_chatter(transport_t *self)
{
    ssh_send_ignore(self->session, "");
}

ssh_channel transport_channel_new(transport_t *self)
{
    return ssh_channel_new(self->session);
}

static uint64_t traffic(const transport_t *self)
{
    return self->socket.in_bytes + self->socket.out_bytes;
}

// OpenSSH sends nothing between a step of its login and our answer. Other clients may, and they
// acknowledge output too seldom for a short lead.
static void time_login(transport_t *self, int message_type)
{
    int64_t now_us = clock_steady_us(), taken_us = now_us - self->asked_us;
    if (self->asked_us && transport_client_is_openssh(self) &&
        (self->round_trip_us == LEAD_UNLIMITED || taken_us < self->round_trip_us))
        self->round_trip_us = taken_us;
    bool waits = message_type == SSH_REQUEST_SERVICE || message_type == SSH_REQUEST_AUTH;
    self->asked_us = waits ? now_us : 0;
}

// Polls the socket once, or takes one queued message. False if there was nothing to do.
static bool receive(transport_t *self)
{
    uint64_t before = traffic(self);
    if (!self->keyed) {
        int result = ssh_handle_key_exchange(self->session);
        if (result == SSH_ERROR)
            transport_end(self, "the key exchange failed");
        self->keyed = result == SSH_OK;
        return self->keyed || traffic(self) != before;
    }
    ssh_message message = ssh_message_get(self->session);
    if (!message)
        return traffic(self) != before;
    time_login(self, ssh_message_type(message));
    self->class->message(self->context, message);
    return true;
}

// Judged once a round, so that every channel gets its turn at the socket.
static void measure_backlog(transport_t *self)
{
    if (self->socket.out_bytes != self->last_sent)
        self->unsent = 0;
    self->last_sent = self->socket.out_bytes;
    bool flushed = !(ssh_get_status(self->session) & SSH_WRITE_PENDING);
    self->congested = !flushed || self->unsent > UNSENT_BYTES_MAX;
    if (flushed)
        self->packets_when_flushed = self->packets.out_packets;
    else if (self->packets.out_packets - self->packets_when_flushed > BACKLOG_PACKETS_MAX)
        transport_end(self, "the client does not read the answers to its requests");
}

size_t transport_write(transport_t *self, ssh_channel channel, lead_t *lead, bool to_stderr,
                       const char *bytes, size_t length)
{
    uint32_t count = (uint32_t)lead_allow(lead, length, ssh_channel_window_size(channel),
                                          self->round_trip_us, clock_steady_ms());
    if (lead->held_ms && !ev_is_active(&self->lead_check))
        ev_timer_again(self->loop, &self->lead_check);
    if (count == 0 || self->congested)
        return 0;
    // It is 0 during a key exchange, and an error once the channel or the session has ended.
    int written = to_stderr ? ssh_channel_write_stderr(channel, bytes, count)
                            : ssh_channel_write(channel, bytes, count);
    if (written <= 0)
        return 0;
    self->unsent += (size_t)written;
    return (size_t)written;
}

static void run_round(transport_t *self)
{
    int reads = 0;
    while (reads < READS_PER_ROUND && !transport_ended(self) && receive(self))
        reads++;
    if (transport_ended(self))
        return;
    measure_backlog(self);
    uint64_t before = traffic(self);
    self->class->round(self->context);
    if (reads == READS_PER_ROUND || traffic(self) != before)
        transport_wake(self);
    hasten_acks(self);
}

static void on_before_sleep(struct ev_loop *loop, ev_prepare *watcher, UNUSED int events)
{
    transport_t *self = watcher->data;
    if (!self->woken)
        return;
    self->woken = false;
    ev_idle_stop(loop, &self->stay_awake);
    run_round(self);
    if (transport_ended(self))
        ev_break(loop, EVBREAK_ONE);
    else if (!self->woken && (ssh_get_poll_flags(self->session) & SSH_WRITE_PENDING))
        ev_io_start(loop, &self->writable);
    else
        ev_io_stop(loop, &self->writable);
}

static void on_socket(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    transport_wake(watcher->data);
}

static void on_lead_check(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    ev_timer_stop(loop, timer);
    transport_wake(timer->data);
}

// Merely being active keeps the loop from sleeping.
static void on_stay_awake(UNUSED struct ev_loop *loop, UNUSED ev_idle *watcher, UNUSED int events)
{
}

const char *transport_run(transport_t *self, struct ev_loop *loop, const transport_class_t *class,
                          void *context)
{
    self->loop = loop;
    self->class = class;
    self->context = context;
    ev_io_init(&self->readable, on_socket, self->fd, EV_READ);
    ev_io_init(&self->writable, on_socket, self->fd, EV_WRITE);
    ev_timer_init(&self->lead_check, on_lead_check, 0, LEAD_PATIENCE_MS / 2.0 / SECOND_MS);
    ev_prepare_init(&self->before_sleep, on_before_sleep);
    ev_idle_init(&self->stay_awake, on_stay_awake);
    self->readable.data = self->writable.data = self->lead_check.data = self->before_sleep.data =
        self;
    ev_io_start(loop, &self->readable);
    ev_prepare_start(loop, &self->before_sleep);
    hasten_acks(self);
    transport_wake(self);

    while (!transport_ended(self))
        ev_run(loop, 0);

    ev_io_stop(loop, &self->readable);
    ev_io_stop(loop, &self->writable);
    ev_timer_stop(loop, &self->lead_check);
    ev_prepare_stop(loop, &self->before_sleep);
    ev_idle_stop(loop, &self->stay_awake);
    return session_failed(self) ? ssh_get_error(self->session) : self->end_reason;
}

struct ev_loop *transport_loop(const transport_t *self)
{
    return self->loop;
}

const endpoint_t *transport_client(const transport_t *self)
{
    return &self->client;
}

const endpoint_t *transport_server(const transport_t *self)
{
    return &self->server;
}

bool transport_greeted(const transport_t *self)
{
    return ssh_get_clientbanner(self->session);
}

bool transport_client_is_openssh(const transport_t *self)
{
    return str_starts(ssh_get_clientbanner(self->session), "SSH-2.0-OpenSSH");
}
