// Which connections are let in, and how long each may take to send a request.
//
// The library's own timeout counts only silence, which a byte now and then would put off for ever.
#include "actors/api/httpd.h"

enum {
    // One guest may hold up half the connections that a client can have. A proxy is one client, and
    // so are all the programs on this machine.
    GUESTS_TO_FILL = 4
};

typedef struct {
    httpd_t *httpd;
    peer_t peer;
    int fd;
    ev_timer deadline;
    bool owes_request; // false between requests, when a timeout is no refusal
    bool late;
} caller_t;

static void tell_refusal(httpd_t *httpd, const peer_t *peer, const char *action, const char *reason)
{
    actor_tell(httpd->actor, ACTOR_AUDIT,
               MSG(audit, .via = "http", .peer = peer->text, .action = action,
                   .result = AUDIT_REFUSED, .reason = reason));
}

bool admission_check(httpd_t *httpd, const peer_t *peer, err_t *err)
{
    if (seats_check(httpd->seats, peer, err))
        return true;
    tell_refusal(httpd, peer, "connect", error_name(ERR_SERVER_BUSY));
    return err_code(err, ERR_SERVER_BUSY, "%s; try again", err->text);
}

static size_t count_waiting(const httpd_t *httpd, const char *shed)
{
    size_t count = 0;
    for (const exchange_t *each = zlistx_first(httpd->exchanges); each;
         each = zlistx_next(httpd->exchanges))
        count +=
            each->waits_for_guest && !each->status && str_equal(exchange_parameter(each, 0), shed);
    return count;
}

bool exchange_wait_for_guest(exchange_t *exchange)
{
    const httpd_t *httpd = exchange->httpd;
    const char *shed = exchange_parameter(exchange, 0);
    size_t limit = seats_total(httpd->seats) / GUESTS_TO_FILL;
    exchange->waits_for_guest =
        zlistx_size(httpd->exchanges) <= limit || count_waiting(httpd, shed) < limit;
    if (!exchange->waits_for_guest)
        exchange_fail(exchange, ERR_SERVER_BUSY,
                      "shed '%.64s' has left %zu requests unanswered; try again, or restart it",
                      shed, limit);
    return exchange->waits_for_guest;
}

// The library sees the end of the stream, and closes the connection.
static void on_deadline(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    caller_t *caller = timer->data;
    ev_timer_stop(loop, timer);
    caller->late = true;
    if (caller->owes_request)
        tell_refusal(caller->httpd, &caller->peer, "request", "TOO_SLOW");
    shutdown(caller->fd, SHUT_RDWR);
}

static caller_t *caller_new(httpd_t *httpd, struct MHD_Connection *connection)
{
    caller_t *self = xcalloc(1, sizeof *self);
    self->httpd = httpd;
    self->peer = peer_from_address(
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CLIENT_ADDRESS)->client_addr);
    self->fd = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    self->owes_request = true;
    ev_timer_init(&self->deadline, on_deadline, 0,
                  (double)actor_config(httpd->actor)->http_read_timeout_ms / SECOND_MS);
    self->deadline.data = self;
    ev_timer_again(actor_loop(httpd->actor), &self->deadline);
    seats_take(httpd->seats, &self->peer);
    return self;
}

void admission_on_connection(void *context, struct MHD_Connection *connection, void **slot,
                             enum MHD_ConnectionNotificationCode what)
{
    httpd_t *httpd = context;
    caller_t *caller = *slot;
    if (what == MHD_CONNECTION_NOTIFY_STARTED) {
        *slot = caller_new(httpd, connection);
    } else if (caller) {
        ev_timer_stop(actor_loop(httpd->actor), &caller->deadline);
        seats_release(httpd->seats, &caller->peer);
        free_at(slot);
    }
}

static caller_t *caller_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

const peer_t *admission_peer(struct MHD_Connection *connection)
{
    return &caller_of(connection)->peer;
}

void *admission_on_request_line(UNUSED void *httpd, UNUSED const char *uri,
                                struct MHD_Connection *connection)
{
    caller_of(connection)->owes_request = true;
    return NULL;
}

bool admission_on_headers(exchange_t *exchange)
{
    caller_t *caller = caller_of(exchange->connection);
    ev_timer_again(actor_loop(caller->httpd->actor), &caller->deadline);
    // A rebound name brings a page no token, so a secure server answers to any.
    bool secure = exchange_config(exchange)->auth.secure;
    const provenance_t request = {
        secure ? NULL : exchange_header(exchange, "Host"), exchange_header(exchange, "Origin"),
        exchange_header(exchange, "Referer"), exchange_header(exchange, "Sec-Fetch-Site")};
    err_t err;
    if (origin_check(&exchange->httpd->names, &request, &err))
        return true;
    exchange_error(exchange, &err);
    return false;
}

void admission_on_whole(struct MHD_Connection *connection)
{
    caller_t *caller = caller_of(connection);
    ev_timer_stop(actor_loop(caller->httpd->actor), &caller->deadline);
}

void admission_on_completed(struct MHD_Connection *connection, bool had_headers)
{
    caller_t *caller = caller_of(connection);
    if (!caller || caller->late)
        return;
    if (!had_headers)
        tell_refusal(caller->httpd, &caller->peer, "request", "BAD_HEADERS");
    caller->owes_request = false;
    ev_timer_again(actor_loop(caller->httpd->actor), &caller->deadline);
}
