#include "extensions/proxy/guest/prox.h"

#include <errno.h>
#include <http_parser.h>
#include <poll.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/json.h"
#include "base/sock.h"

#define ANSWER_MAX MIB

enum {
    ANSWER_WAIT_MS = 3000
};

typedef struct {
    buf_t *body;
    bool whole;
} answer_t;

static int on_body(http_parser *parser, const char *bytes, size_t length)
{
    buf_append(((answer_t *)parser->data)->body, bytes, length);
    return 0;
}

static int on_end(http_parser *parser)
{
    ((answer_t *)parser->data)->whole = true;
    return 0;
}

static bool read_body(int fd, buf_t *body, err_t *err)
{
    static const http_parser_settings settings = {.on_body = on_body,
                                                  .on_message_complete = on_end};
    answer_t answer = {.body = body};
    http_parser parser = {.data = &answer};
    http_parser_init(&parser, HTTP_RESPONSE);
    for (int64_t deadline = clock_steady_ms() + ANSWER_WAIT_MS; !answer.whole;) {
        int left = clock_ms_until(deadline);
        if (left == 0 || poll(&(struct pollfd){fd, POLLIN, 0}, 1, left) == 0)
            return err_set(err, "it does not answer");
        autobuf buf_t in = {0};
        ssize_t count = buf_read(&in, fd, 16 * KIB);
        if (io_would_block(count))
            continue;
        http_parser_execute(&parser, &settings, buf_data(&in), buf_len(&in));
        if (!answer.whole && (count <= 0 || HTTP_PARSER_ERRNO(&parser) != HPE_OK))
            return err_set(err, "its answer is cut short, or is not HTTP");
        if (buf_len(body) > ANSWER_MAX)
            return err_set(err, "its answer is larger than 1 MiB");
    }
    return parser.status_code == HTTP_STATUS_OK ||
           err_set(err, "it answers with status %d", parser.status_code);
}

// The host reaches only this shed's loopback.
static bool is_here(const char *host)
{
    static const char *const names[] = {"localhost", "127.0.0.1", "::1", "[::1]", "0.0.0.0"};
    for (size_t i = 0; i < ARRAY_LEN(names); i++)
        if (str_equal(host, names[i]))
            return true;
    return str_empty(host);
}

static void add_route(strv_t *routes, const json_t *from)
{
    const json_t *target = json_object_get(from, "target");
    autojson json_t *route = json_pack(
        "{s:s,s:I,s:s,s:I}", "hostname", json_get_string(from, "hostname"), "port",
        (json_int_t)json_get_int(from, "port"), "protocol", json_get_string(from, "protocol"),
        "target_port", (json_int_t)json_get_int(target, "port"));
    if (route && is_here(json_get_string(target, "host"))) {
        autofree char *text = json_line(route);
        strv_add(routes, text);
    }
}

bool prox_read_routes(const char *socket_path, strv_t *routes, err_t *err)
{
    static const char request[] =
        "GET /api/v1/routes HTTP/1.1\r\nHost: prox\r\nConnection: close\r\n\r\n";
    autoclose int fd = sock_connect_unix(socket_path, err);
    if (fd < 0)
        return errno == ENOENT || errno == ECONNREFUSED;
    if (!fd_write_all(fd, request, strlen(request)))
        return err_errno(err, "cannot write to it");
    autobuf buf_t body = {0};
    autojson json_t *answer =
        read_body(fd, &body, err) ? json_parse_object(buf_data(&body), buf_len(&body), err) : NULL;
    if (!answer)
        return false;
    const json_t *list = json_object_get(answer, "routes");
    if (!json_is_array(list) && !json_is_null(list))
        return err_set(err, "its answer has no list of routes");
    for (size_t i = 0; i < json_array_size(list); i++)
        add_route(routes, json_array_get(list, i));
    strv_sort(routes);
    return true;
}
