// The host's half of the example: greets each shed that asks, and prints each event.
#include <signal.h>
#include <stdio.h>

#include <shed.h>

static shed_listener_t *listener;

static void on_signal(int number)
{
    (void)number;
    shed_listener_stop(listener); // NOLINT(bugprone-signal-handler): it is made for this
}

static void on_message(void *host, const shed_envelope_t *message)
{
    const char *shed = shed_envelope_shed_name(message);
    if (!shed_envelope_is_request(message)) {
        printf("%s says %s\n", shed, shed_envelope_payload(message));
        fflush(stdout);
        return;
    }
    // A shed's name needs no escaping. For any other text, use a JSON library.
    char greeting[128];
    snprintf(greeting, sizeof greeting, "{\"greeting\":\"Hello, %s\"}", shed);
    const char *payload = shed_envelope_is_ping(message) ? SHED_PING_RESPONSE : greeting;
    shed_error_t *error = NULL;
    if (!shed_host_respond(host, message, payload, &error))
        fprintf(stderr, "cannot answer %s: %s\n", shed, shed_error_message(error));
    shed_error_free(error);
}

int main(int argc, char **argv)
{
    shed_error_t *error = NULL;
    shed_host_t *host = shed_host_new(argc > 1 ? argv[1] : NULL, &error);
    listener = host ? shed_listener_new(host, "hello", &error) : NULL;
    signal(SIGTERM, on_signal);
    bool stopped = listener && shed_listener_run(listener, on_message, host, &error);
    signal(SIGTERM, SIG_IGN);
    if (!stopped)
        fprintf(stderr, "%s\n", shed_error_message(error));
    shed_error_free(error);
    shed_listener_free(listener);
    shed_host_free(host);
    return stopped ? 0 : 1;
}
