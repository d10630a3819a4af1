// shed-ext-ssh-agent: an SSH agent that lists the host's keys and has the host sign. Each client
// has a thread, so one that waits for approval holds up no other.
#include <poll.h>
#include <unistd.h>

#include "base/log.h"
#include "base/sock.h"
#include "extensions/credentials/guest/ask.h"
#include "extensions/credentials/guest/programs.h"
#include "extensions/credentials/wire/agent_protocol.h"
#include "extensions/guest/service.h"
#include "proto/bundled.h"

#define SOCKET_PATH RUNTIME_FOLDER "/ssh-agent.sock"

enum {
    ACCEPT_RETRY_US = 100 * 1000
};

static bool put_decoded(buf_t *out, const json_t *object, const char *key, err_t *err)
{
    autobuf buf_t bytes = {0};
    if (!base64_decode(json_get_string(object, key), &bytes))
        return err_set(err, "invalid response from host agent");
    ssh_put_string(out, span_of(&bytes));
    return true;
}

static bool list_keys(buf_t *reply, err_t *err)
{
    autojson json_t *request = json_pack("{s:s}", "operation", "list");
    autojson json_t *response = ask_host(request, err);
    const json_t *keys = json_object_get(response, "keys");
    ssh_put_byte(reply, SSH_AGENT_KEYS);
    ssh_put_number(reply, (uint32_t)json_array_size(keys));
    for (size_t i = 0; i < json_array_size(keys); i++) {
        const json_t *key = json_array_get(keys, i);
        if (!put_decoded(reply, key, "blob", err))
            return false;
        ssh_put_string(reply, span_of_text(json_get_string(key, "comment")));
    }
    return response != NULL;
}

static bool sign(span_t message, buf_t *reply, err_t *err)
{
    span_t key, data;
    uint32_t flags;
    if (!ssh_take_string(&message, &key) || !ssh_take_string(&message, &data) ||
        !ssh_take_number(&message, &flags))
        return err_set(err, "a request to sign is malformed");
    autojson json_t *request =
        json_pack("{s:s,s:I}", "operation", "sign", "flags", (json_int_t)flags);
    payload_put_bytes(request, "public_key", key);
    payload_put_bytes(request, "data", data);
    autojson json_t *response = ask_host(request, err);
    autobuf buf_t signature = {0};
    ssh_put_string(&signature, span_of_text(json_get_string(response, "format")));
    if (!response || !put_decoded(&signature, response, "blob", err))
        return false;
    // A security key's flags and counter.
    const char *rest = json_get_string(response, "rest");
    if (rest && !base64_decode(rest, &signature))
        return err_set(err, "invalid response from host agent");
    ssh_put_byte(reply, SSH_AGENT_SIGNATURE);
    ssh_put_string(reply, span_of(&signature));
    return true;
}

static void answer(span_t message, buf_t *reply)
{
    err_t err;
    uint8_t type = 0;
    ssh_take_byte(&message, &type);
    if (type == SSH_AGENT_LIST || type == SSH_AGENT_SIGN) {
        if (type == SSH_AGENT_LIST ? list_keys(reply, &err) : sign(message, reply, &err))
            return;
        log_warn("%s", err.text);
    }
    buf_free(reply);
    ssh_put_byte(reply, SSH_AGENT_FAILURE);
}

static void converse(void *context)
{
    autofree int *client = context;
    for (bool open = true; open;) {
        autobuf buf_t message = {0}, reply = {0};
        if (!ssh_agent_receive(*client, &message, 0))
            break;
        answer(span_of(&message), &reply);
        open = ssh_agent_send(*client, span_of(&reply), 0);
    }
    close(*client);
}

static int open_socket(const args_t *args, err_t *err)
{
    const char *path = args_value(args, "sock");
    return sock_listen_unix(path ? path : SOCKET_PATH, err);
}

static bool serve(const args_t *args, int listener, err_t *err)
{
    if (!ask_open_daemon(NAMESPACE_SSH, args, err))
        return false;
    for (;;) {
        poll(&(struct pollfd){listener, POLLIN, 0}, 1, -1);
        int *client = xcalloc(1, sizeof *client);
        *client = sock_accept(listener);
        if (*client >= 0 && service_spawn(converse, client))
            continue;
        if (!io_would_block(*client))
            usleep(ACCEPT_RETRY_US);
        fd_close(client);
        free(client);
    }
}

const extension_t ssh_agent_extension = {
    .namespace = NAMESPACE_SSH,
    .command = {.name = "shed-ext-ssh-agent",
                .summary = "An SSH agent whose keys stay on the host",
                .flags = ARGS_FLAGS({"sock", 0, "FILE", "Where to listen (" SOCKET_PATH ")"},
                                    PUBLISH_URL_FLAG),
                .run = extension_serve},
    .environment = "SSH_AUTH_SOCK=" SOCKET_PATH "\n",
    .listen = open_socket,
    .serve = serve,
};
