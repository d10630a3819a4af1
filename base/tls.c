// OpenSSL reads from the bytes that decode() was given and writes into the caller's buffer, so one
// system call carries many records, and no read ever has to wait for a write.
#include "base/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <string.h>

#define TLS12_CIPHERS "ECDHE+AESGCM:ECDHE+CHACHA20"
#define TLS13_CIPHERS "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"

static const char plain_http_answer[] =
    "HTTP/1.0 400 Bad Request\r\nContent-Type: application/json\r\n\r\n"
    "{\"error\":{\"code\":\"HTTPS_REQUIRED\",\"message\":\"this port takes only HTTPS\"}}\n";

struct tls_context {
    SSL_CTX *ssl;
    BIO_METHOD *method;
    char *host, *pin; // a client's
    bool troubled, mismatch;
    err_t trouble;
};

typedef struct {
    relay_codec_t codec;
    tls_context_t *context;
    SSL *ssl;
    bool established, failed;
    buf_t waiting; // for the handshake
    // These last for one call.
    const char *input;
    size_t input_length;
    buf_t *wire;
} tls_t;

// The oldest error is the cause. The queue is left empty, as SSL_get_error() needs.
static const char *take_reason(void)
{
    unsigned long code = ERR_get_error();
    const char *reason =
        ERR_SYSTEM_ERROR(code) ? strerror(ERR_GET_REASON(code)) : ERR_reason_error_string(code);
    ERR_clear_error();
    return reason ? reason : "no reason given";
}

static int bio_read(BIO *bio, char *into, size_t room, size_t *count)
{
    tls_t *self = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    *count = room < self->input_length ? room : self->input_length;
    if (*count == 0) {
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(into, self->input, *count);
    self->input += *count;
    self->input_length -= *count;
    return 1;
}

static int bio_write(BIO *bio, const char *bytes, size_t length, size_t *count)
{
    const tls_t *self = BIO_get_data(bio);
    buf_append(self->wire, bytes, length);
    *count = length;
    return 1;
}

static long bio_control(UNUSED BIO *bio, int command, UNUSED long number, UNUSED void *pointer)
{
    return command == BIO_CTRL_FLUSH;
}

static relay_status_t fail(tls_t *self)
{
    tls_context_t *context = self->context;
    if (ERR_GET_REASON(ERR_peek_error()) == SSL_R_HTTP_REQUEST)
        buf_puts(self->wire, plain_http_answer);
    long verdict = SSL_get_verify_result(self->ssl);
    const char *reason = take_reason();
    context->troubled = self->failed = true;
    context->mismatch = verdict == X509_V_ERR_APPLICATION_VERIFICATION;
    if (!context->mismatch)
        err_set(&context->trouble, "TLS failed: %s",
                verdict == X509_V_OK ? reason : X509_verify_cert_error_string(verdict));
    return RELAY_BROKEN;
}

static relay_status_t status_of(tls_t *self, int result)
{
    int why = SSL_get_error(self->ssl, result);
    if (why == SSL_ERROR_WANT_READ)
        return RELAY_OPEN;
    return why == SSL_ERROR_ZERO_RETURN ? RELAY_ENDED : fail(self);
}

static relay_status_t write_records(tls_t *self, const char *bytes, size_t length)
{
    size_t count;
    return length == 0 || SSL_write_ex(self->ssl, bytes, length, &count) ? RELAY_OPEN : fail(self);
}

static relay_status_t shake_hands(tls_t *self)
{
    int result = SSL_do_handshake(self->ssl);
    if (result != 1)
        return status_of(self, result);
    self->established = true;
    self->context->troubled = false;
    relay_status_t status = write_records(self, buf_data(&self->waiting), buf_len(&self->waiting));
    buf_free(&self->waiting);
    return status;
}

static relay_status_t decode(relay_codec_t *codec, const char *bytes, size_t length, buf_t *plain,
                             buf_t *wire)
{
    tls_t *self = (tls_t *)codec;
    self->input = bytes;
    self->input_length = length;
    self->wire = wire;
    relay_status_t status = self->established ? RELAY_OPEN : shake_hands(self);
    if (status == RELAY_OPEN && self->established) {
        size_t count;
        while (SSL_read_ex(self->ssl, buf_reserve(plain, SSL3_RT_MAX_PLAIN_LENGTH),
                           SSL3_RT_MAX_PLAIN_LENGTH, &count))
            buf_commit(plain, count);
        status = status_of(self, 0);
    }
    self->input_length = 0;
    return status;
}

static relay_status_t encode(relay_codec_t *codec, const char *bytes, size_t length, buf_t *wire)
{
    tls_t *self = (tls_t *)codec;
    self->wire = wire;
    if (self->established)
        return write_records(self, bytes, length);
    buf_append(&self->waiting, bytes, length);
    return buf_len(&self->waiting) > RELAY_COPY_BYTES ? RELAY_BROKEN : shake_hands(self);
}

static void end(relay_codec_t *codec, buf_t *wire)
{
    tls_t *self = (tls_t *)codec;
    self->wire = wire;
    if (self->established && !self->failed && SSL_shutdown(self->ssl) < 0)
        ERR_clear_error();
}

static void destroy(relay_codec_t *codec)
{
    tls_t *self = (tls_t *)codec;
    SSL_free(self->ssl);
    buf_free(&self->waiting);
    free(self);
}

static void name_server(SSL *ssl, const char *host)
{
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), host))
        return;
    ERR_clear_error();
    if (!SSL_set1_host(ssl, host) || !SSL_set_tlsext_host_name(ssl, host))
        abort();
}

relay_codec_t *tls_codec_new(tls_context_t *context)
{
    tls_t *self = xcalloc(1, sizeof *self);
    *self = (tls_t){.codec = {decode, encode, end, destroy}, .context = context};
    self->ssl = SSL_new(context->ssl);
    BIO *bio = BIO_new(context->method);
    // Only a lack of memory makes these fail.
    if (!self->ssl || !bio)
        abort();
    BIO_set_data(bio, self);
    BIO_set_init(bio, 1);
    SSL_set_bio(self->ssl, bio, bio);
    if (context->host) {
        name_server(self->ssl, context->host);
        SSL_set_connect_state(self->ssl);
    } else {
        SSL_set_accept_state(self->ssl);
    }
    return &self->codec;
}

static tls_context_t *context_new(err_t *err)
{
    tls_context_t *self = xcalloc(1, sizeof *self);
    SSL_CTX *ssl = self->ssl = SSL_CTX_new(TLS_method());
    self->method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "relay");
    if (!ssl || !self->method || !SSL_CTX_set_min_proto_version(ssl, TLS1_2_VERSION) ||
        !SSL_CTX_set_cipher_list(ssl, TLS12_CIPHERS) ||
        !SSL_CTX_set_ciphersuites(ssl, TLS13_CIPHERS)) {
        err_set(err, "cannot set up TLS: %s", take_reason());
        tls_context_destroy(&self);
        return NULL;
    }
    BIO_meth_set_read_ex(self->method, bio_read);
    BIO_meth_set_write_ex(self->method, bio_write);
    BIO_meth_set_ctrl(self->method, bio_control);
    // A resumed session would show no certificate to compare with the pin.
    SSL_CTX_set_session_cache_mode(ssl, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(ssl, 0);
    SSL_CTX_set_options(ssl, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION |
                                 SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_PRIORITIZE_CHACHA);
    SSL_CTX_set_mode(ssl, SSL_MODE_RELEASE_BUFFERS);
    return self;
}

tls_context_t *tls_server_new(const char *cert_path, const char *key_path, err_t *err)
{
    tls_context_t *self = context_new(err);
    if (!self)
        return NULL;
    // Without a passphrase, even an empty one, OpenSSL would ask for it on the terminal.
    SSL_CTX_set_default_passwd_cb_userdata(self->ssl, "");
    if (SSL_CTX_use_certificate_chain_file(self->ssl, cert_path) != 1 ||
        SSL_CTX_use_PrivateKey_file(self->ssl, key_path, SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(self->ssl) != 1) {
        err_set(err, "cannot serve TLS with %s and %s: %s", cert_path, key_path, take_reason());
        tls_context_destroy(&self);
    }
    return self;
}

static int verify_pin(X509_STORE_CTX *store, void *context)
{
    tls_context_t *self = context;
    unsigned char digest[EVP_MAX_MD_SIZE];
    if (X509_digest(X509_STORE_CTX_get0_cert(store), EVP_sha256(), digest, NULL) != 1)
        abort();
    cert_pin_t seen = cert_pin_from_digest(digest);
    bool same = cert_pin_check(self->pin, &seen, &self->trouble);
    X509_STORE_CTX_set_error(store, same ? X509_V_OK : X509_V_ERR_APPLICATION_VERIFICATION);
    return same;
}

tls_context_t *tls_client_new(const char *host, const char *pin, err_t *err)
{
    tls_context_t *self = context_new(err);
    if (!self)
        return NULL;
    self->host = xstrdup(host);
    self->pin = xstrdup(pin);
    SSL_CTX_set_verify(self->ssl, SSL_VERIFY_PEER, NULL);
    if (pin)
        SSL_CTX_set_cert_verify_callback(self->ssl, verify_pin, self);
    else
        SSL_CTX_set_default_verify_paths(self->ssl);
    return self;
}

void tls_context_destroy(tls_context_t **context)
{
    if (!*context)
        return;
    SSL_CTX_free((*context)->ssl);
    BIO_meth_free((*context)->method);
    free((*context)->host);
    free((*context)->pin);
    free_at(context);
}

const char *tls_trouble(const tls_context_t *self, bool *mismatch)
{
    *mismatch = self->troubled && self->mismatch;
    return self->troubled ? self->trouble.text : NULL;
}
