#include "extensions/sdk/agent_link.h"

#include <arpa/inet.h>
#include <errno.h>
#include <http_parser.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "proto/agentproto.h"
#include "proto/bus.h"

enum {
    SPARES_MAX = 8,
    // Well inside the agent's idle limit, so that it never closes a connection as we reuse it.
    SPARE_LIFE_MS = 10 * SECOND_MS,
    READ_BYTES = 16 * 1024,
    HTTP_PORT = 80,
};

typedef struct {
    int fd;
    int64_t expires_ms;
} spare_t;

struct agent_link {
    char *url;
    char *head; // of every request, up to the value of Content-Length
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } address;
    socklen_t address_size;
    pthread_mutex_t lock; // for the spares
    spare_t spares[SPARES_MAX];
    size_t spare_count;
};

// One request and its response.
typedef struct {
    const agent_link_t *link;
    int fd;
    int64_t deadline_ms;
    buf_t unsent;
    http_parser parser;
    buf_t *answer;
    bool complete, reusable;
    shed_error_t **error;
} post_t;

static char *url_part(const char *url, const struct http_parser_url *parts, int field)
{
    return xstrndup(url + parts->field_data[field].off, parts->field_data[field].len);
}

static bool set_address(agent_link_t *link, const char *host, uint16_t port)
{
    link->address.v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
    link->address_size = sizeof link->address.v4;
    if (inet_pton(AF_INET, str_equal(host, "localhost") ? "127.0.0.1" : host,
                  &link->address.v4.sin_addr) == 1)
        return true;
    link->address.v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = htons(port)};
    link->address_size = sizeof link->address.v6;
    return inet_pton(AF_INET6, host, &link->address.v6.sin6_addr) == 1;
}

static bool read_url(agent_link_t *link, const char *url)
{
    struct http_parser_url parts = {0};
    if (!str_starts(url, "http://") || !sdk_is_visible(url) || strlen(url) > UINT16_MAX ||
        http_parser_parse_url(url, strlen(url), false, &parts) != 0 ||
        parts.field_set & (1 << UF_USERINFO | 1 << UF_QUERY | 1 << UF_FRAGMENT))
        return false;
    autofree char *host = url_part(url, &parts, UF_HOST), *path = url_part(url, &parts, UF_PATH);
    const char *authority = url + strlen("http://");
    link->head =
        xasprintf("POST %s HTTP/1.1\r\nHost: %.*s\r\n"
                  "Content-Type: application/json\r\nContent-Length: ",
                  strlen(path) > 1 ? path : PUBLISH_PATH, (int)strcspn(authority, "/"), authority);
    return set_address(link, host, parts.field_set & 1 << UF_PORT ? parts.port : HTTP_PORT);
}

agent_link_t *agent_link_new(const char *url, shed_error_t **error)
{
    agent_link_t *link = xcalloc(1, sizeof *link);
    pthread_mutex_init(&link->lock, NULL);
    link->url = xstrdup(url);
    if (!read_url(link, url)) {
        sdk_invalid(error, "invalid publish URL: it must be like " SHED_DEFAULT_PUBLISH_URL
                           ", with an IP address or localhost as its host");
        agent_link_destroy(&link);
    }
    return link;
}

void agent_link_destroy(agent_link_t **slot)
{
    agent_link_t *link = *slot;
    if (!link)
        return;
    for (size_t i = 0; i < link->spare_count; i++)
        close(link->spares[i].fd);
    pthread_mutex_destroy(&link->lock);
    free(link->url);
    free(link->head);
    free_at(slot);
}

// An open connection, or -1. One that is readable while idle has been closed by the agent.
static int take_spare(agent_link_t *link)
{
    int fd = -1;
    pthread_mutex_lock(&link->lock);
    while (fd < 0 && link->spare_count > 0) {
        spare_t spare = link->spares[--link->spare_count];
        fd = spare.fd;
        if (clock_ms_until(spare.expires_ms) == 0 || poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0))
            fd_close(&fd);
    }
    pthread_mutex_unlock(&link->lock);
    return fd;
}

static void keep_spare(agent_link_t *link, int *fd)
{
    pthread_mutex_lock(&link->lock);
    if (link->spare_count < SPARES_MAX)
        link->spares[link->spare_count++] =
            (spare_t){fd_take(fd), clock_steady_ms() + SPARE_LIFE_MS};
    pthread_mutex_unlock(&link->lock);
}

// The events that are ready, or 0 at the deadline.
static int await(const post_t *post, short events)
{
    struct pollfd wait = {post->fd, events, 0};
    for (int left; (left = clock_ms_until(post->deadline_ms)) > 0;)
        if (poll(&wait, 1, left) > 0)
            return wait.revents;
    return 0;
}

static bool dial(post_t *post)
{
    const agent_link_t *link = post->link;
    post->fd = socket(link->address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (post->fd < 0)
        return sdk_fail(post->error, SHED_ERROR_SYSTEM, "cannot make a socket: %s",
                        strerror(errno));
    setsockopt(post->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    int cause = connect(post->fd, &link->address.any, link->address_size) == 0 ? 0 : errno;
    if (cause == EINPROGRESS) {
        cause = ETIMEDOUT;
        if (await(post, POLLOUT))
            getsockopt(post->fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){sizeof cause});
    }
    return !cause || sdk_fail(post->error, SHED_ERROR_UNREACHABLE,
                              "cannot reach the shed agent at %s: %s; is this running in a shed?",
                              link->url, strerror(cause));
}

static int on_body(http_parser *parser, const char *bytes, size_t length)
{
    post_t *post = parser->data;
    if (buf_len(post->answer) + length > FRAME_PAYLOAD_MAX)
        return -1;
    buf_append(post->answer, bytes, length);
    return 0;
}

static int on_complete(http_parser *parser)
{
    post_t *post = parser->data;
    if (parser->status_code / 100 == 1)
        return 0;
    post->complete = true;
    post->reusable = post->reusable && http_should_keep_alive(parser) && !buf_len(&post->unsent);
    http_parser_pause(parser, 1);
    return 0;
}

// A failure only ends the sending: the agent may have refused the body, and said why.
static void send_some(post_t *post)
{
    ssize_t count = send(post->fd, buf_data(&post->unsent), buf_len(&post->unsent), MSG_NOSIGNAL);
    if (count >= 0) {
        buf_consume(&post->unsent, (size_t)count);
    } else if (!io_would_block(count)) {
        buf_free(&post->unsent);
        post->reusable = false;
    }
}

static bool receive_some(post_t *post)
{
    static const http_parser_settings settings = {.on_body = on_body,
                                                  .on_message_complete = on_complete};
    char bytes[READ_BYTES];
    ssize_t count = recv(post->fd, bytes, sizeof bytes, 0);
    if (io_would_block(count))
        return true;
    if (count >= 0 &&
        http_parser_execute(&post->parser, &settings, bytes, (size_t)count) != (size_t)count)
        post->reusable = false;
    if (post->complete || (count > 0 && post->parser.http_errno == HPE_OK))
        return true;
    if (count <= 0)
        return sdk_fail(post->error, SHED_ERROR_CONNECTION_LOST,
                        "the shed agent at %s closed the connection without a whole answer",
                        post->link->url);
    return sdk_fail(post->error, SHED_ERROR_BAD_RESPONSE, "the answer from %s is %s",
                    post->link->url,
                    post->parser.http_errno == HPE_CB_body ? "too large" : "not HTTP");
}

static bool converse(post_t *post, int64_t timeout_ms)
{
    while (!post->complete) {
        if (buf_len(&post->unsent))
            send_some(post);
        int ready = await(post, buf_len(&post->unsent) ? POLLIN | POLLOUT : POLLIN);
        if (!ready)
            return sdk_fail(post->error, SHED_ERROR_TIMEOUT,
                            "no response within %lld ms; check that the host's listener is running",
                            (long long)timeout_ms);
        if (ready != POLLOUT && !receive_some(post))
            return false;
    }
    return true;
}

bool agent_link_post(agent_link_t *link, const char *body, int wanted, int64_t timeout_ms,
                     buf_t *answer, shed_error_t **error)
{
    post_t post = {.link = link,
                   .fd = take_spare(link),
                   .deadline_ms = clock_steady_ms() + timeout_ms,
                   .answer = answer,
                   .reusable = true,
                   .error = error};
    http_parser_init(&post.parser, HTTP_RESPONSE);
    post.parser.data = &post;
    buf_printf(&post.unsent, "%s%zu\r\n\r\n", link->head, strlen(body));
    buf_puts(&post.unsent, body);

    bool done = (post.fd >= 0 || dial(&post)) && converse(&post, timeout_ms);
    int status = post.parser.status_code;
    if (done && post.reusable)
        keep_spare(link, &post.fd);
    fd_close(&post.fd);
    buf_free(&post.unsent);
    return done && (status == wanted || sdk_refused(error, link->url, status, answer));
}
