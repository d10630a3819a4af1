#include "extensions/proxy/host/status.h"

#include <stdio.h>
#include <string.h>

#include "base/file.h"
#include "base/http.h"
#include "base/text.h"
#include "extensions/proxy/host/prox.h"

enum {
    WAIT_MS = 10000
};

char *status_socket_path(const proxy_config_t *config)
{
    autofree char *path = xasprintf("~/.shed/proxy-%d.sock", config->port);
    return path_expand(path);
}

static json_t *fetch(const proxy_config_t *config, err_t *err)
{
    autofree char *path = status_socket_path(config);
    http_request_t request = {.method = "GET",
                              .url = "http://proxy/status",
                              .unix_socket = path,
                              .connect_timeout_ms = WAIT_MS,
                              .timeout_ms = WAIT_MS,
                              .body_limit = 64 * MIB};
    http_response_t response;
    http_exchange(&request, &response, 1);
    autobuf buf_t body = response.body;
    if (response.outcome == HTTP_ANSWERED)
        return json_parse_object(buf_data(&body), buf_len(&body), err);
    if (response.outcome == HTTP_UNREACHABLE)
        err_set(err, "no proxy of yours runs on port %d; start one with `shed-ext-proxy-host`",
                config->port);
    else
        err_set(err, "the proxy on port %d does not answer: %s", config->port, response.err.text);
    return NULL;
}

static void print_routes(const json_t *routes)
{
    autostrv strv_t urls = {0};
    size_t width = 0;
    for (size_t i = 0; i < json_array_size(routes); i++) {
        autofree char *url = route_url(json_array_get(routes, i));
        width = strlen(url) > width ? strlen(url) : width;
        strv_add(&urls, url);
    }
    printf("Routes:     %zu\n", urls.count);
    for (size_t i = 0; i < urls.count; i++) {
        const json_t *route = json_array_get(routes, i);
        printf("  %-*s  -> %s:%d%s\n", (int)width, urls.items[i], json_get_string(route, "shed"),
               (int)json_get_int(route, "target_port"),
               json_is_true(json_object_get(route, "healthy")) ? "" : "  (unhealthy)");
    }
}

static void print_problem(const char *shed, const char *text)
{
    autofree char *clean = text ? text_clean(text, strlen(text), TEXT_ONE_LINE) : xstrdup("");
    printf("Problem:    %s%s%s\n", shed ? shed : "", shed ? ": " : "", clean);
}

static void print_for_person(const json_t *status)
{
    const json_t *prox = json_object_get(status, "prox");
    const json_t *refused = json_object_get(status, "refused");
    const json_t *problems = json_object_get(prox, "problems");
    printf("Listening:  %s\n", json_get_string(status, "listen"));
    printf("Server:     %s (%s)\n", json_get_string(status, "server"),
           json_is_true(json_object_get(status, "connected")) ? "connected" : "not connected");
    printf("Host prox:  %s\n",
           json_is_true(json_object_get(prox, "connected")) ? "connected" : "not running");
    print_routes(json_object_get(status, "routes"));
    for (size_t i = 0; i < json_array_size(refused); i++)
        print_problem(json_get_string(json_array_get(refused, i), "shed"),
                      json_get_string(json_array_get(refused, i), "reason"));
    for (size_t i = 0; i < json_array_size(problems); i++)
        print_problem(NULL, json_string_value(json_array_get(problems, i)));
}

bool status_print(const proxy_config_t *config, bool as_json, err_t *err)
{
    autojson json_t *status = fetch(config, err);
    if (!status)
        return false;
    if (as_json) {
        autofree char *text = json_dumps(status, JSON_INDENT(2) | JSON_ENSURE_ASCII);
        puts(text);
    } else {
        print_for_person(status);
    }
    return fflush(stdout) == 0 || err_errno(err, "cannot write the status");
}
