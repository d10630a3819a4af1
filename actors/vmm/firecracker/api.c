#include "actors/vmm/firecracker/api.h"

#include <string.h>

#include "actors/vmm/driver.h"
#include "base/clock.h"
#include "base/daemon.h"
#include "base/file.h"
#include "base/http.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/text.h"

enum {
    PUT_TIMEOUT_MS = 60000, // a start loads the kernel from disk
    GET_TIMEOUT_MS = 5000,
    LOOK_AGAIN_MS = 2,
    HTTP_NO_CONTENT = 204,
};

// Returns the status, or 0 with an error. `*answer` may be NULL either way.
static int call(const char *dir, const char *path, const char *body, json_t **answer, err_t *err)
{
    autoclose int folder = -1;
    autofree char *whole = path_join(dir, API_SOCKET), *url = xasprintf("http://localhost%s", path);
    autofree char *socket = os_short_path(whole, &folder, err);
    if (!socket)
        return 0;
    const http_request_t request = {
        .method = body ? "PUT" : "GET",
        .url = url,
        .unix_socket = socket,
        .headers = STRINGS("Accept: application/json", "Content-Type: application/json"),
        .body = body,
        .connect_timeout_ms = GET_TIMEOUT_MS,
        .timeout_ms = body ? PUT_TIMEOUT_MS : GET_TIMEOUT_MS,
        .body_limit = 64 * KIB};
    http_response_t response;
    http_exchange(&request, &response, 1);
    *answer = json_parse_object(buf_data(&response.body), buf_len(&response.body), err);
    buf_free(&response.body);
    if (response.outcome == HTTP_ANSWERED)
        return response.status;
    err_set(err, "firecracker did not answer %s: %s", path, response.err.text);
    return 0;
}

bool api_await(const char *dir, int64_t timeout_ms, err_t *err)
{
    autofree char *socket = path_join(dir, API_SOCKET);
    autofree char *pid_file = path_join(dir, MACHINE_MAIN ".pid");
    for (int64_t deadline_ms = clock_steady_ms() + timeout_ms; clock_ms_until(deadline_ms) > 0;) {
        autoclose int fd = sock_connect_unix(socket, err);
        if (fd >= 0)
            return true;
        if (daemon_wait(pid_file, LOOK_AGAIN_MS))
            return err_set(err, "firecracker exited as soon as it was started");
    }
    return err_set(err, "firecracker did not open its API within firecracker.start_timeout");
}

bool api_put(const char *dir, const char *path, json_t *body, err_t *err)
{
    autojson json_t *taken = body, *answer = NULL;
    if (!taken)
        return err_set(err, "firecracker takes only paths that are UTF-8, in %s", path);
    autofree char *text = json_line(taken);
    int status = call(dir, path, text, &answer, err);
    if (status == 0 || status == HTTP_NO_CONTENT)
        return status != 0;
    const char *fault = json_get_string(answer, "fault_message");
    autofree char *reason = fault ? text_clean(fault, strlen(fault), TEXT_ONE_LINE)
                                  : xasprintf("HTTP status %d", status);
    return err_set(err, "firecracker refused %s: %s", path, reason);
}

bool api_is_unstarted(const char *dir)
{
    autojson json_t *answer = NULL;
    call(dir, "/", NULL, &answer, &(err_t){0});
    return str_equal(json_get_string(answer, "state"), "Not started");
}
