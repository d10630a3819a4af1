// The guest's side of the SDK: requests and events, as posts to the agent.
#include "base/clock.h"
#include "base/json.h"
#include "extensions/sdk/agent_link.h"
#include "proto/bus.h"
#include "proto/envelope.h"

enum {
    STATUS_ANSWERED = 200,
    STATUS_ACCEPTED = 202,
    // Just over the agent's own limit, so that its explanation comes first.
    PATIENCE_MS = PUBLISH_TIMEOUT_MS + 5 * SECOND_MS,
};

struct shed_publisher {
    agent_link_t *link;
};

shed_publisher_t *shed_publisher_new(const char *url, shed_error_t **error)
{
    const char *configured = secure_getenv("SHED_PUBLISH_URL");
    if (!url)
        url = str_empty(configured) ? SHED_DEFAULT_PUBLISH_URL : configured;
    agent_link_t *link = agent_link_new(url, error);
    if (!link)
        return NULL;
    shed_publisher_t *publisher = xcalloc(1, sizeof *publisher);
    publisher->link = link;
    return publisher;
}

void shed_publisher_free(shed_publisher_t *publisher)
{
    if (publisher)
        agent_link_destroy(&publisher->link);
    free(publisher);
}

static bool publish(shed_publisher_t *publisher, const char *namespace, const char *type,
                    const char *payload, int timeout_ms, buf_t *answer, shed_error_t **error)
{
    if (!publisher || timeout_ms < 0)
        return sdk_invalid(error, publisher ? "the timeout is negative" : "the publisher is NULL");
    if (!sdk_check_namespace(namespace, error))
        return false;
    autofree char *compact = sdk_check_payload(payload, error);
    if (!compact)
        return false;
    autojson json_t *name = json_string(namespace);
    autofree char *quoted = json_line(name);
    autobuf buf_t body = {0};
    buf_printf(&body, "{\"namespace\":%s,\"type\":\"%s\",", quoted, type);
    if (timeout_ms)
        buf_printf(&body, "\"timeout_ms\":%d,", timeout_ms);
    buf_puts(&body, "\"payload\":");
    buf_puts(&body, compact);
    buf_puts(&body, "}");
    int wanted = str_equal(type, ENVELOPE_EVENT) ? STATUS_ACCEPTED : STATUS_ANSWERED;
    return agent_link_post(publisher->link, buf_data(&body), wanted,
                           timeout_ms ? timeout_ms : PATIENCE_MS, answer, error);
}

shed_envelope_t *shed_publisher_request(shed_publisher_t *publisher, const char *ns,
                                        const char *payload, int timeout_ms, shed_error_t **error)
{
    autobuf buf_t answer = {0};
    if (!publish(publisher, ns, ENVELOPE_REQUEST, payload, timeout_ms, &answer, error))
        return NULL;
    shed_envelope_t *response = shed_envelope_parse(buf_data(&answer), buf_len(&answer), NULL);
    if (str_equal(shed_envelope_type(response), ENVELOPE_RESPONSE))
        return response;
    shed_envelope_free(response);
    sdk_fail(error, SHED_ERROR_BAD_RESPONSE,
             "the answer is not a response envelope; check the publish URL");
    return NULL;
}

bool shed_publisher_event(shed_publisher_t *publisher, const char *ns, const char *payload,
                          shed_error_t **error)
{
    autobuf buf_t answer = {0};
    return publish(publisher, ns, ENVELOPE_EVENT, payload, 0, &answer, error);
}
