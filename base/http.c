// libcurl is loaded at the first request, not at start-up: with the thirty libraries that it
// brings, loading takes longer than all the rest of a command that needs no HTTP.
#include "base/http.h"

#include <curl/curl.h>
#include <dlfcn.h>
#include <openssl/ssl.h>
#include <pthread.h>
#include <string.h>

#ifdef __APPLE__
#define CURL_LIBRARY "libcurl.4.dylib"
#else
#define CURL_LIBRARY "libcurl.so.4"
#endif

#define CURL_FUNCTIONS(X)                                                                          \
    X(global_init)                                                                                 \
    X(version_info)                                                                                \
    X(easy_init)                                                                                   \
    X(easy_setopt)                                                                                 \
    X(easy_getinfo)                                                                                \
    X(easy_strerror)                                                                               \
    X(easy_cleanup)                                                                                \
    X(slist_append)                                                                                \
    X(slist_free_all)                                                                              \
    X(multi_init)                                                                                  \
    X(multi_add_handle)                                                                            \
    X(multi_perform)                                                                               \
    X(multi_poll)                                                                                  \
    X(multi_info_read)                                                                             \
    X(multi_remove_handle)                                                                         \
    X(multi_cleanup)

// Of the OpenSSL that libcurl brings, if that is its TLS library.
#define OPENSSL_FUNCTIONS(X)                                                                       \
    X(SSL_CTX_set_cert_verify_callback)                                                            \
    X(X509_STORE_CTX_get0_cert)                                                                    \
    X(X509_STORE_CTX_set_error)                                                                    \
    X(SSL_CTX_set_options)                                                                         \
    X(X509_digest)                                                                                 \
    X(EVP_sha256)

enum {
    CANCEL_POLL_MS = 100,
    QUIET_POLL_MS = 1000, // when a descriptor announces the cancellation
};

struct http_client {
    CURLM *multi; // holds the connections; NULL until the first exchange
    char *pin;    // that they were made with
};

// Written once, by load_curl().
static struct {
#define X(name) __typeof__(curl_##name) *(name);
    CURL_FUNCTIONS(X)
#undef X
#define X(name) __typeof__(name) *(name);
    OPENSSL_FUNCTIONS(X)
#undef X
    bool loaded, can_pin;
    err_t err;
} curl;

typedef struct {
    const http_request_t *request;
    http_response_t *response;
    CURL *handle; // NULL once the transfer has ended
    struct curl_slist *headers;
    bool opened;
    char detail[CURL_ERROR_SIZE];
} transfer_t;

static void load_curl(void)
{
    void *library = dlopen(CURL_LIBRARY, RTLD_LAZY);
    bool whole = library;
#define X(name) whole = whole && (curl.name = dlsym(library, "curl_" #name));
    CURL_FUNCTIONS(X)
#undef X
    if (!whole)
        err_set(&curl.err, "libcurl 7.66 or later must be installed: %s", dlerror());
    else if (curl.global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
        err_set(&curl.err, "libcurl failed to start");
    else
        curl.loaded = true;
    const char *tls = curl.loaded ? curl.version_info(CURLVERSION_NOW)->ssl_version : NULL;
    curl.can_pin = tls && str_starts(tls, "OpenSSL");
#define X(name) curl.can_pin = curl.can_pin && (curl.name = dlsym(library, #name));
    OPENSSL_FUNCTIONS(X)
#undef X
}

static long info_number(const transfer_t *transfer, CURLINFO what)
{
    long number = 0;
    curl.easy_getinfo(transfer->handle, what, &number);
    return number;
}

static bool is_stream(const transfer_t *transfer)
{
    const char *wanted = transfer->request->stream_type, *type = NULL;
    curl.easy_getinfo(transfer->handle, CURLINFO_CONTENT_TYPE, &type);
    return wanted && type && info_number(transfer, CURLINFO_RESPONSE_CODE) / 100 == 2 &&
           strcspn(type, "; ") == strlen(wanted) && strncasecmp(type, wanted, strlen(wanted)) == 0;
}

static size_t on_header(char *line, UNUSED size_t one, size_t length, void *context)
{
    transfer_t *transfer = context;
    if (length > 0 && (*line == '\r' || *line == '\n') && !transfer->opened &&
        is_stream(transfer)) {
        transfer->opened = true;
        transfer->request->on_open(transfer->request->context);
    }
    return length;
}

static size_t on_body(char *bytes, UNUSED size_t one, size_t length, void *context)
{
    transfer_t *transfer = context;
    const http_request_t *request = transfer->request;
    http_response_t *response = transfer->response;
    if (is_stream(transfer)) {
        if (request->on_data(request->context, bytes, length))
            return length;
        response->outcome = HTTP_STOPPED;
        err_set(&response->err, "stopped");
        return 0;
    }
    if (buf_len(&response->body) + length > request->body_limit) {
        response->outcome = HTTP_BROKEN;
        err_set(&response->err, "the answer is larger than the limit of %zu bytes",
                request->body_limit);
        return 0;
    }
    buf_append(&response->body, bytes, length);
    return length;
}

static int verify_pin(X509_STORE_CTX *store, void *context)
{
    const transfer_t *transfer = context;
    http_response_t *response = transfer->response;
    unsigned char digest[EVP_MAX_MD_SIZE];
    if (curl.X509_digest(curl.X509_STORE_CTX_get0_cert(store), curl.EVP_sha256(), digest, NULL) !=
        1)
        abort();
    response->seen = cert_pin_from_digest(digest);
    if (str_equal(transfer->request->pin, HTTP_PIN_ANY) ||
        cert_pin_check(transfer->request->pin, &response->seen, &response->err))
        return 1;
    response->outcome = HTTP_UNTRUSTED;
    curl.X509_STORE_CTX_set_error(store, X509_V_ERR_APPLICATION_VERIFICATION);
    return 0;
}

static CURLcode on_tls_context(UNUSED CURL *handle, void *context, void *transfer)
{
    curl.SSL_CTX_set_cert_verify_callback(context, verify_pin, transfer);
    // The connection can outlive the transfer, so it must not come to verify again.
    curl.SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION);
    return CURLE_OK;
}

// libcurl's own pin is of the key, not the certificate. VERIFYPEER stays on, as without it the
// callback's refusal is ignored.
static bool configure_pin(transfer_t *transfer, bool alone)
{
    CURL *handle = transfer->handle;
    http_response_t *response = transfer->response;
    if (!str_starts(transfer->request->url, "https://") || !curl.can_pin ||
        curl.easy_setopt(handle, CURLOPT_SSL_CTX_FUNCTION, on_tls_context) != CURLE_OK) {
        response->outcome = HTTP_UNREACHABLE;
        return err_set(&response->err,
                       "a pinned certificate needs an https URL, and libcurl built with OpenSSL");
    }
    curl.easy_setopt(handle, CURLOPT_SSL_CTX_DATA, transfer);
    curl.easy_setopt(handle, CURLOPT_SSL_VERIFYHOST, 0L);
    curl.easy_setopt(handle, CURLOPT_CAINFO, NULL);
    curl.easy_setopt(handle, CURLOPT_CAPATH, NULL);
    // libcurl knows nothing of the pin when it picks a session or a connection to use again.
    curl.easy_setopt(handle, CURLOPT_SSL_SESSIONID_CACHE, 0L);
    curl.easy_setopt(handle, CURLOPT_FRESH_CONNECT, (long)!alone);
    curl.easy_setopt(handle, CURLOPT_FORBID_REUSE, (long)!alone);
    return true;
}

static void configure(transfer_t *transfer)
{
    const http_request_t *request = transfer->request;
    CURL *handle = transfer->handle;
    // Without this, a large body waits for a "100 Continue".
    transfer->headers = curl.slist_append(NULL, "Expect:");
    for (const char *const *header = request->headers; header && *header; header++)
        transfer->headers = curl.slist_append(transfer->headers, *header);
    curl.easy_setopt(handle, CURLOPT_URL, request->url);
    curl.easy_setopt(handle, CURLOPT_UNIX_SOCKET_PATH, request->unix_socket);
    curl.easy_setopt(handle, CURLOPT_PATH_AS_IS, 1L);
    curl.easy_setopt(handle, CURLOPT_CUSTOMREQUEST, request->method);
    curl.easy_setopt(handle, CURLOPT_HTTPHEADER, transfer->headers);
    if (request->body)
        curl.easy_setopt(handle, CURLOPT_POSTFIELDS, request->body);
#if CURL_AT_LEAST_VERSION(7, 85, 0)
    curl.easy_setopt(handle, CURLOPT_PROTOCOLS_STR, "http,https");
#else
    curl.easy_setopt(handle, CURLOPT_PROTOCOLS, (long)(CURLPROTO_HTTP | CURLPROTO_HTTPS));
#endif
#if CURL_AT_LEAST_VERSION(7, 87, 0)
    // Otherwise a timeout still waits for a name server that does not answer.
    curl.easy_setopt(handle, CURLOPT_QUICK_EXIT, 1L);
#endif
    if (!request->proxied)
        curl.easy_setopt(handle, CURLOPT_PROXY, "");
    curl.easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
    curl.easy_setopt(handle, CURLOPT_TCP_KEEPALIVE, 1L);
    curl.easy_setopt(handle, CURLOPT_CONNECTTIMEOUT_MS, (long)request->connect_timeout_ms);
    curl.easy_setopt(handle, CURLOPT_TIMEOUT_MS, (long)request->timeout_ms);
    curl.easy_setopt(handle, CURLOPT_ERRORBUFFER, transfer->detail);
    curl.easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_body);
    curl.easy_setopt(handle, CURLOPT_WRITEDATA, transfer);
    curl.easy_setopt(handle, CURLOPT_PRIVATE, transfer);
    if (request->on_open) {
        curl.easy_setopt(handle, CURLOPT_HEADERFUNCTION, on_header);
        curl.easy_setopt(handle, CURLOPT_HEADERDATA, transfer);
    }
}

static void explain(transfer_t *transfer, CURLcode code)
{
    http_response_t *response = transfer->response;
    bool sent = info_number(transfer, CURLINFO_REQUEST_SIZE) > 0;
    int cause = (int)info_number(transfer, CURLINFO_OS_ERRNO);
    response->outcome = sent ? HTTP_BROKEN : HTTP_UNREACHABLE;
    if (code == CURLE_OPERATION_TIMEDOUT) {
        response->outcome = sent ? HTTP_TIMED_OUT : HTTP_UNREACHABLE;
        err_set(&response->err, "timed out");
    } else if (code == CURLE_COULDNT_CONNECT && cause) {
        err_set(&response->err, "%s", strerror(cause));
    } else if (sent && (code == CURLE_UNSUPPORTED_PROTOCOL || code == CURLE_WEIRD_SERVER_REPLY)) {
        err_set(&response->err, "the answer is not HTTP");
    } else if (code == CURLE_PARTIAL_FILE || code == CURLE_GOT_NOTHING) {
        err_set(&response->err, "the connection closed early");
    } else {
        err_set(&response->err, "%s",
                *transfer->detail ? transfer->detail : curl.easy_strerror(code));
    }
}

static void finish(CURLM *multi, transfer_t *transfer, CURLcode code)
{
    transfer->response->status = (int)info_number(transfer, CURLINFO_RESPONSE_CODE);
    transfer->response->streamed = is_stream(transfer);
    if (code != CURLE_OK && transfer->response->outcome == HTTP_ANSWERED)
        explain(transfer, code);
    curl.multi_remove_handle(multi, transfer->handle);
    curl.easy_cleanup(transfer->handle);
    curl.slist_free_all(transfer->headers);
    transfer->handle = NULL;
}

// Moves every transfer on, and tells whether any is still under way.
static bool advance(CURLM *multi, transfer_t *transfers, size_t count)
{
    int ignored;
    CURLMcode trouble = curl.multi_perform(multi, &ignored);
    for (const CURLMsg *done; (done = curl.multi_info_read(multi, &ignored));) {
        char *transfer;
        curl.easy_getinfo(done->easy_handle, CURLINFO_PRIVATE, &transfer);
        finish(multi, (transfer_t *)transfer, done->data.result);
    }
    bool busy = false;
    for (transfer_t *transfer = transfers; transfer < transfers + count; transfer++) {
        const http_request_t *request = transfer->request;
        if (transfer->handle && trouble != CURLM_OK)
            finish(multi, transfer, CURLE_FAILED_INIT);
        if (transfer->handle && request->cancelled && request->cancelled(request->context)) {
            transfer->response->outcome = HTTP_STOPPED;
            err_set(&transfer->response->err, "stopped");
            finish(multi, transfer, CURLE_OK);
        }
        busy = busy || transfer->handle;
    }
    return busy;
}

http_client_t *http_client_new(void)
{
    return xcalloc(1, sizeof(http_client_t));
}

void http_client_destroy(http_client_t **client)
{
    if (*client && (*client)->multi)
        curl.multi_cleanup((*client)->multi);
    if (*client)
        free((*client)->pin);
    free_at(client);
}

void http_client_exchange(http_client_t *client, const http_request_t *requests,
                          http_response_t *responses, size_t count)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, load_curl);
    if (!curl.loaded) {
        for (size_t i = 0; i < count; i++)
            responses[i] = (http_response_t){.outcome = HTTP_BROKEN, .err = curl.err};
        return;
    }
    if (count == 1 && !str_equal(client->pin, requests->pin)) {
        if (client->multi)
            curl.multi_cleanup(client->multi);
        client->multi = NULL;
        str_set(&client->pin, requests->pin);
    }
    CURLM *multi = client->multi = client->multi ? client->multi : curl.multi_init();
    autofree transfer_t *transfers = xcalloc(count + 1, sizeof *transfers);
    for (size_t i = 0; i < count; i++) {
        responses[i] = (http_response_t){0};
        transfers[i] = (transfer_t){&requests[i], &responses[i], .handle = curl.easy_init()};
        // Only a lack of memory makes these fail, and that ends the process here as elsewhere.
        if (!multi || !transfers[i].handle)
            abort();
        configure(&transfers[i]);
        if ((requests[i].pin && !configure_pin(&transfers[i], count == 1)) ||
            curl.multi_add_handle(multi, transfers[i].handle) != CURLM_OK)
            finish(multi, &transfers[i], CURLE_FAILED_INIT);
    }
    struct curl_waitfd cancel = {count == 1 ? requests->cancel_fd : 0, CURL_WAIT_POLLIN, 0};
    bool quiet = cancel.fd != 0;
    while (advance(multi, transfers, count))
        curl.multi_poll(multi, &cancel, quiet, quiet ? QUIET_POLL_MS : CANCEL_POLL_MS, NULL);
}

void http_exchange(const http_request_t *requests, http_response_t *responses, size_t count)
{
    http_client_t *client = http_client_new();
    http_client_exchange(client, requests, responses, count);
    http_client_destroy(&client);
}
