// What a client asks of a server before it knows anything else.
#include "actors/api/routes.h"

#include "base/os.h"
#include "base/version.h"

void route_info(exchange_t *exchange)
{
    const server_config_t *config = exchange_config(exchange);
    const char *backend = exchange_default_backend(exchange);
    autojson json_t *info = json_object();
    json_put_string(info, "name", config->name);
    json_put_string(info, "version", shed_version);
    json_put_int(info, "ssh_port", config->ssh_port);
    json_put_int(info, "http_port", config->http_port);
    json_put_string(info, "backend", backend);
    json_put_string(info, "auth_mode", config->auth.secure ? "secure" : "open");
    json_put_int(info, "https_port", config->auth.secure ? config->https_port : 0);
    json_put_string(info, "default_image", server_config_backend(config, backend)->default_image);
    int64_t memory_mb = os_memory_available_mb();
    bool trusted = !config->auth.secure || exchange_identity(exchange);
    if (trusted && memory_mb >= 0)
        json_object_set_new(info, "memory_available_mb", json_integer(memory_mb));
    exchange_answer(exchange, 200, info);
}

static void answer_host_key(exchange_t *exchange, msg_t *reply)
{
    autojson json_t *body = json_pack("{s:s}", "host_key", MSG_AS(host_key, reply)->key);
    exchange_answer(exchange, 200, body);
}

void route_host_key(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SSHD, MSG(host_key_get), TIMEOUT_QUICK_MS, answer_host_key);
}
