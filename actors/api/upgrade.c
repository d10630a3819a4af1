// A response that turns the connection into a raw stream.
//
// The splicer gets a copy of the socket, and the library is told at once that we are done with it.
// Without its own TLS it then only closes its copy, so a tunnel holds none of its memory or slots.
#include "actors/api/httpd.h"

#include "base/log.h"

bool exchange_expect_upgrade(exchange_t *self)
{
    if (self->http_1_0)
        exchange_fail(self, ERR_INVALID_REQUEST, "a connection can be upgraded only in HTTP/1.1");
    self->upgrading = !self->http_1_0;
    return self->upgrading;
}

static void on_upgraded(void *context, UNUSED struct MHD_Connection *connection, UNUSED void *slot,
                        const char *early, size_t early_length, MHD_socket socket,
                        struct MHD_UpgradeResponseHandle *handle)
{
    exchange_t *self = context;
    httpd_t *httpd = self->httpd;
    int client = fcntl(socket, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    if (client < 0)
        log_warn("cannot open a tunnel: %s", strerror(errno));
    else if (self->client_gone)
        close(client);
    else
        actor_tell(httpd->actor, ACTOR_TUNNEL,
                   MSG(tunnel_splice, .client = client, .guest = fd_take(&self->far_end),
                       .early = {early, early_length}, .connection = socket,
                       .key = self->caller.key));
    self->handed_over = true;
    MHD_upgrade_action(handle, MHD_UPGRADE_ACTION_CLOSE);
    httpd_wake(httpd);
}

void exchange_upgrade(exchange_t *self, const char *protocol, int fd)
{
    assert(self->upgrading);
    self->far_end = fd;
    struct MHD_Response *response = MHD_create_response_for_upgrade(on_upgraded, self);
    MHD_add_response_header(response, MHD_HTTP_HEADER_UPGRADE, protocol);
    exchange_set_response(self, MHD_HTTP_SWITCHING_PROTOCOLS, response);
}
