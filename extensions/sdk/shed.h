// libshed: the C SDK for shed's message bus.
//
// A program in a shed sends requests and events with a shed_publisher_t. A program on the host
// names a server with a shed_host_t, receives one namespace with a shed_listener_t, and answers.
//
// Errors. A call that can fail returns false or NULL and takes `shed_error_t **error` last. That
// may be NULL; otherwise a failure stores a new error there, which the caller frees, and a success
// leaves it alone. Bad input, NULL included, is an error. Only a lack of memory ends the process.
//
// Payloads are JSON text. White space between tokens is dropped; all else arrives as it was sent.
//
// Threads. Any call may be made from any thread, several at once on one object, unless its comment
// says otherwise. Free an object only when no call is using it; freeing NULL does nothing. The
// library sets no signal handler or locale, raises no SIGPIPE and prints nothing. Its descriptors
// are close-on-exec, and its objects must not be used in the child of a fork.
//
// Compatibility. Later versions only add functions, error codes and states.
#ifndef SHED_H
#define SHED_H

#include <stdbool.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif
#ifdef __GNUC__
#pragma GCC visibility push(default)
#endif

// Raised whenever something is added to this header.
#define SHED_API_VERSION 2

#define SHED_DEFAULT_PUBLISH_URL "http://127.0.0.1:498/v1/publish"
#define SHED_DEFAULT_SERVER_URL "http://127.0.0.1:8080"

// The SHED_API_VERSION of the library that is loaded.
int shed_api_version(void);

// ---- Errors

typedef struct shed_error shed_error_t;

// The library's own codes. A refusal has the agent's or the server's, such as "NO_CONNECTION".
#define SHED_ERROR_INVALID_ARGUMENT "INVALID_ARGUMENT" // nothing was sent
#define SHED_ERROR_UNREACHABLE "UNREACHABLE"           // nothing was sent
#define SHED_ERROR_TIMEOUT "TIMEOUT"                   // the message may have been delivered
#define SHED_ERROR_CONNECTION_LOST "CONNECTION_LOST"   // likewise
#define SHED_ERROR_BAD_RESPONSE "BAD_RESPONSE"         // the peer does not answer as shed does
#define SHED_ERROR_SYSTEM "SYSTEM"                     // this process is out of descriptors
#define SHED_ERROR_UNTRUSTED "UNTRUSTED"               // not the pinned certificate or host key
#define SHED_ERROR_NO_TOKEN "NO_TOKEN"                 // the server does not accept the SSH key

// The strings are never NULL, and last as long as the error.
const char *shed_error_code(const shed_error_t *error);
// One line for a person, safe to print on a terminal.
const char *shed_error_message(const shed_error_t *error);
// The HTTP status of a refusal, or 0.
int shed_error_status(const shed_error_t *error);
void shed_error_free(shed_error_t *error);

// ---- Envelopes

// One message. It never changes.
typedef struct shed_envelope shed_envelope_t;

// Reads an envelope, such as one that was kept as shed_envelope_json() gave it.
shed_envelope_t *shed_envelope_parse(const char *json, size_t length, shed_error_t **error);
// A copy that the caller frees. It shares the original's memory, so it is cheap.
shed_envelope_t *shed_envelope_copy(const shed_envelope_t *envelope);
void shed_envelope_free(shed_envelope_t *envelope);

// The strings are never NULL, are "" for a missing field, and last as long as the envelope.
const char *shed_envelope_id(const shed_envelope_t *envelope);
const char *shed_envelope_namespace(const shed_envelope_t *envelope);
// "request", "response" or "event".
const char *shed_envelope_type(const shed_envelope_t *envelope);
const char *shed_envelope_in_reply_to(const shed_envelope_t *envelope);
// RFC 3339.
const char *shed_envelope_timestamp(const shed_envelope_t *envelope);
// The server sets these three, so a listener can trust them. All else comes from the guest.
const char *shed_envelope_shed_name(const shed_envelope_t *envelope);
const char *shed_envelope_shed_backend(const shed_envelope_t *envelope);
const char *shed_envelope_shed_server(const shed_envelope_t *envelope);
// One line of JSON; "null" if there is none.
const char *shed_envelope_payload(const shed_envelope_t *envelope);
// The whole envelope as one line of JSON, with any fields that this version does not know.
const char *shed_envelope_json(const shed_envelope_t *envelope);

bool shed_envelope_is_final(const shed_envelope_t *envelope);
bool shed_envelope_is_request(const shed_envelope_t *envelope);
// Whether it is the request with which the agent checks an extension's health. Answer within two
// seconds, by custom with SHED_PING_RESPONSE.
bool shed_envelope_is_ping(const shed_envelope_t *envelope);
#define SHED_PING_RESPONSE "{\"status\":\"ok\"}"

// ---- In a shed

// A client of the shed's agent, which takes messages of up to 1 MiB. It keeps connections open
// between calls, and sends no message twice. A program that uses no shed_host_t can be linked fully
// statically.
typedef struct shed_publisher shed_publisher_t;

// A NULL `url` means $SHED_PUBLISH_URL, or else SHED_DEFAULT_PUBLISH_URL. Its host must be an IP
// address or "localhost". No connection is made yet.
shed_publisher_t *shed_publisher_new(const char *url, shed_error_t **error);
void shed_publisher_free(shed_publisher_t *publisher);

// Waits for the listener's response, which the caller frees. A NULL `payload` is null. A
// `timeout_ms` of 0 means the agent's default, 30 seconds; the agent allows up to an hour.
shed_envelope_t *shed_publisher_request(shed_publisher_t *publisher, const char *ns,
                                        const char *payload, int timeout_ms, shed_error_t **error);
// Returns once the agent has the event, whether or not anyone listens.
bool shed_publisher_event(shed_publisher_t *publisher, const char *ns, const char *payload,
                          shed_error_t **error);

// ---- On the host

// One shed server. It needs libcurl, which is loaded at the first connection.
typedef struct shed_host shed_host_t;

// A NULL `url` means SHED_DEFAULT_SERVER_URL. No connection is made yet.
shed_host_t *shed_host_new(const char *url, shed_error_t **error);
// Free its listeners first.
void shed_host_free(shed_host_t *host);
// Limits each attempt to connect, and each response. The default is 10 seconds.
bool shed_host_set_timeout(shed_host_t *host, int timeout_ms, shed_error_t **error);

// These three are for a server in secure mode, and need an https URL. Call them before any other
// use of the host. Since version 2.

// Accepts only the certificate with this fingerprint, "sha256:" and 64 hex digits. Without it, one
// of the system's authorities must have issued the certificate.
bool shed_host_set_tls_fingerprint(shed_host_t *host, const char *fingerprint,
                                   shed_error_t **error);
// Has the library mint tokens of scope "credentials" by running ssh, and renew them near their
// expiry and on a 401. `known_hosts` must pin the server's host key; NULL is ~/.shed/known_hosts.
// `identity` is the path of a private key; NULL is the keys that the shed CLI offers.
bool shed_host_set_bootstrap(shed_host_t *host, const char *ssh_host, int ssh_port,
                             const char *known_hosts, const char *identity, shed_error_t **error);
// Uses this one token instead, which is never renewed.
bool shed_host_set_token(shed_host_t *host, const char *token, shed_error_t **error);

// Answers a request that came from this server, in the handler or later from any thread. Returns
// once the server has the response. A NULL `payload` is null.
bool shed_host_respond(shed_host_t *host, const shed_envelope_t *request, const char *payload,
                       shed_error_t **error);

// A subscription to one namespace of one server.
typedef struct shed_listener shed_listener_t;

typedef enum {
    SHED_LISTENER_IDLE = 0,         // not yet run
    SHED_LISTENER_CONNECTING = 1,   // making its first attempt
    SHED_LISTENER_CONNECTED = 2,    // holding the namespace
    SHED_LISTENER_RECONNECTING = 3, // after a failed attempt or a lost connection
    SHED_LISTENER_STOPPED = 4,      // by shed_listener_stop()
    SHED_LISTENER_REFUSED = 5       // for good
} shed_listener_state_t;

// Both run on the thread of shed_listener_run(), and their arguments last until they return. No
// message arrives meanwhile: for slow work, pass shed_envelope_copy() to another thread.
typedef void shed_message_fn(void *context, const shed_envelope_t *message);
// Called when the state changes, after each failed attempt, and for each unreadable message that
// is skipped. `problem` is the reason, or NULL if nothing is wrong.
typedef void shed_state_fn(void *context, shed_listener_state_t state, const shed_error_t *problem);

// A namespace is 1 to 128 printable ASCII characters without spaces.
shed_listener_t *shed_listener_new(shed_host_t *host, const char *ns, shed_error_t **error);
void shed_listener_free(shed_listener_t *listener);

// Call these three before shed_listener_run(), from one thread.
void shed_listener_set_state_handler(shed_listener_t *listener, shed_state_fn *handler,
                                     void *context);
// The wait between attempts doubles from `first_ms` to `longest_ms`: by default 100 ms to 5 s.
bool shed_listener_set_backoff(shed_listener_t *listener, int first_ms, int longest_ms,
                               shed_error_t **error);
// Reconnects after this long without a byte. The default, 75 s, is three of the server's beats.
bool shed_listener_set_idle_timeout(shed_listener_t *listener, int timeout_ms,
                                    shed_error_t **error);

// Subscribes and passes each message to `handler`, in order, reconnecting for as long as it takes.
// Returns true once stopped, or false if the server refuses for good: status 400, 401, 403, or 409
// ("NAMESPACE_ALREADY_REGISTERED"). SHED_ERROR_UNTRUSTED is final too. A listener runs once.
bool shed_listener_run(shed_listener_t *listener, shed_message_fn *handler, void *context,
                       shed_error_t **error);
// Makes shed_listener_run() return, even if it has yet to start. It does not wait. This and
// shed_listener_state() are safe in a signal handler.
void shed_listener_stop(shed_listener_t *listener);
shed_listener_state_t shed_listener_state(const shed_listener_t *listener);

#ifdef __GNUC__
#pragma GCC visibility pop
#endif
#ifdef __cplusplus
}
#endif
#endif
