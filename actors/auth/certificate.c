#include "actors/auth/certificate.h"

#include <arpa/inet.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <sys/stat.h>

#include "base/file.h"
#include "base/textfile.h"

#define COMMON_NAME "shed-server"
#define PEM_MAX MIB

enum {
    VALID_DAYS = 3653,
    BACKDATED_S = 60 * 60, // for clients whose clock is behind
    SERIAL_BITS = 127,
};

static bool is_address(const char *name)
{
    struct in6_addr address;
    return inet_pton(AF_INET, name, &address) == 1 || inet_pton(AF_INET6, name, &address) == 1;
}

static bool extend(X509 *cert, int id, const char *value)
{
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, NULL, id, value);
    bool added = extension && X509_add_ext(cert, extension, -1);
    X509_EXTENSION_free(extension);
    return added;
}

static bool add_names(X509 *cert, const strv_t *names)
{
    autobuf buf_t list = {0};
    for (size_t i = 0; i < names->count; i++)
        buf_printf(&list, "%s%s:%s", i ? "," : "", is_address(names->items[i]) ? "IP" : "DNS",
                   names->items[i]);
    return extend(cert, NID_subject_alt_name, buf_data(&list));
}

static bool fill(X509 *cert, EVP_PKEY *key, const strv_t *names)
{
    X509_NAME *subject = X509_get_subject_name(cert);
    BIGNUM *serial = BN_new();
    bool filled = serial && BN_rand(serial, SERIAL_BITS, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
                  BN_to_ASN1_INTEGER(serial, X509_get_serialNumber(cert)) &&
                  X509_set_version(cert, X509_VERSION_3) &&
                  X509_NAME_add_entry_by_txt(subject, "CN", MBSTRING_ASC,
                                             (const unsigned char *)COMMON_NAME, -1, -1, 0) &&
                  X509_set_issuer_name(cert, subject) &&
                  X509_gmtime_adj(X509_getm_notBefore(cert), -BACKDATED_S) &&
                  X509_time_adj_ex(X509_getm_notAfter(cert), VALID_DAYS, 0, NULL) &&
                  X509_set_pubkey(cert, key) &&
                  extend(cert, NID_basic_constraints, "critical,CA:FALSE") &&
                  extend(cert, NID_key_usage, "critical,digitalSignature") &&
                  extend(cert, NID_ext_key_usage, "serverAuth") && add_names(cert, names) &&
                  X509_sign(cert, key, EVP_sha256());
    BN_free(serial);
    return filled;
}

// Frees `pem`, to which OpenSSL has written if `made`.
static bool save(BIO *pem, bool made, const char *path, mode_t mode, err_t *err)
{
    char *bytes = NULL;
    size_t length = made ? (size_t)BIO_get_mem_data(pem, &bytes) : 0;
    autofree char *folder = path_parent(path);
    bool saved = made ? dir_make(folder, err) && file_replace(path, bytes, length, mode, err)
                      : err_set(err, "OpenSSL cannot make %s", path);
    BIO_free(pem);
    return saved;
}

static bool make_key(const char *path, err_t *err)
{
    EVP_PKEY *key = EVP_EC_gen("P-256");
    BIO *pem = BIO_new(BIO_s_secmem());
    bool made = key && pem && PEM_write_bio_PrivateKey(pem, key, NULL, NULL, 0, NULL, NULL);
    EVP_PKEY_free(key);
    return save(pem, made, path, 0600, err);
}

static EVP_PKEY *read_key(const char *path, err_t *err)
{
    BIO *file = BIO_new_file(path, "re");
    EVP_PKEY *key = file ? PEM_read_bio_PrivateKey(file, NULL, NULL, "") : NULL;
    if (!file)
        err_errno(err, "cannot read %s", path);
    else if (!key)
        err_set(err, "%s is not a PEM private key without a passphrase", path);
    BIO_free(file);
    return key;
}

static bool make_certificate(const tls_config_t *config, const strv_t *names, err_t *err)
{
    if (!path_exists(config->key_file) && !make_key(config->key_file, err))
        return false;
    EVP_PKEY *key = read_key(config->key_file, err);
    if (!key)
        return false;
    X509 *cert = X509_new();
    BIO *pem = BIO_new(BIO_s_mem());
    bool made = cert && pem && fill(cert, key, names) && PEM_write_bio_X509(pem, cert);
    X509_free(cert);
    EVP_PKEY_free(key);
    return save(pem, made, config->cert_file, 0644, err);
}

static X509 *read_certificate(const char *path, err_t *err)
{
    autofree char *text = textfile_read(path, PEM_MAX, err);
    BIO *pem = text ? BIO_new_mem_buf(text, -1) : NULL;
    X509 *cert = pem ? PEM_read_bio_X509(pem, NULL, NULL, "") : NULL;
    BIO_free(pem);
    if (text && !cert)
        err_set(err,
                "%s is not a PEM certificate; restore it, or remove it to get a new one, which "
                "every client must then accept",
                path);
    return cert;
}

static bool is_ours(X509 *cert)
{
    char name[sizeof COMMON_NAME + 1] = "";
    X509_NAME_get_text_by_NID(X509_get_subject_name(cert), NID_commonName, name, sizeof name);
    return str_equal(name, COMMON_NAME) &&
           X509_NAME_cmp(X509_get_subject_name(cert), X509_get_issuer_name(cert)) == 0;
}

static const char *missing_name(X509 *cert, const strv_t *names)
{
    for (size_t i = 0; i < names->count; i++) {
        const char *name = names->items[i];
        unsigned flags = name[0] == '*' ? X509_CHECK_FLAG_NO_WILDCARDS : 0;
        if ((is_address(name) ? X509_check_ip_asc(cert, name, 0)
                              : X509_check_host(cert, name, 0, flags, NULL)) != 1)
            return name;
    }
    return NULL;
}

// Returns the certificate to use, and takes `cert`.
static X509 *cover_names(X509 *cert, const tls_config_t *config, const strv_t *names, err_t *err)
{
    bool ours = is_ours(cert);
    const char *missing = missing_name(cert, ours ? names : &config->names);
    if (missing && !ours)
        log_warn("%s is not valid for '%s' of tls_names", config->cert_file, missing);
    if (!missing || !ours)
        return cert;
    X509_free(cert);
    log_warn("making a new TLS certificate, to add '%s'; each client must then run "
             "'shed server update NAME --refetch'",
             missing);
    return make_certificate(config, names, err) ? read_certificate(config->cert_file, err) : NULL;
}

static bool check_key(const tls_config_t *config, err_t *err)
{
    struct stat status;
    if (stat(config->key_file, &status) != 0)
        return err_errno(err, "%s needs its key, %s", config->cert_file, config->key_file);
    if (status.st_mode & S_IRWXO)
        log_warn("other users can reach the TLS key; run: chmod 600 %s", config->key_file);
    return true;
}

bool certificate_ensure(const server_config_t *server, cert_pin_t *pin, err_t *err)
{
    const tls_config_t *config = &server->tls;
    autostrv strv_t names = {0};
    strv_extend(&names, STRINGS("localhost", "127.0.0.1", "::1"));
    strv_extend(&names, strv_view(&config->names));
    bool there = path_exists(config->cert_file) ? check_key(config, err)
                                                : make_certificate(config, &names, err);
    X509 *cert = there ? read_certificate(config->cert_file, err) : NULL;
    cert = cert ? cover_names(cert, config, &names, err) : NULL;
    ERR_clear_error();
    if (!cert)
        return err_wrap(err, "cannot set up TLS");
    unsigned char digest[EVP_MAX_MD_SIZE];
    if (X509_digest(cert, EVP_sha256(), digest, NULL) != 1)
        abort();
    X509_free(cert);
    *pin = cert_pin_from_digest(digest);
    return true;
}
