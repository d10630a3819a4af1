// libssh vets a file and gives its public key, but cannot sign for us. OpenSSL signs, but does not
// read OpenSSH's format (PROTOCOL.key), so the numbers are taken from that here.
#include "extensions/credentials/host/key.h"

#include <libssh/libssh.h>
#include <openssl/core_names.h>
#include <openssl/ec.h>
#include <openssl/param_build.h>
#include <openssl/pem.h>
#include <string.h>

#include "base/textfile.h"
#include "extensions/credentials/wire/agent_protocol.h"

#define OPENSSH_BEGIN "-----BEGIN OPENSSH PRIVATE KEY-----"
#define OPENSSH_MAGIC "openssh-key-v1"
#define KEY_FILE_MAX (64 * KIB)

enum {
    ED25519_SEED_BYTES = 32,
    RSA_STORED = 6, // n, e, d, iqmp, p, q
};

static int refuse_passphrase(UNUSED const char *prompt, UNUSED char *buffer, UNUSED size_t length,
                             UNUSED int echo, UNUSED int verify, UNUSED void *context)
{
    return -1;
}

static bool read_public(const char *text, buf_t *blob)
{
    ssh_key key = NULL;
    char *encoded = NULL;
    bool read =
        ssh_pki_import_privkey_base64(text, NULL, refuse_passphrase, NULL, &key) == SSH_OK &&
        ssh_pki_export_pubkey_base64(key, &encoded) == SSH_OK && base64_decode(encoded, blob);
    ssh_string_free_char(encoded);
    ssh_key_free(key);
    return read;
}

static BIGNUM *take_number(span_t *in)
{
    span_t bytes;
    return ssh_take_string(in, &bytes)
               ? BN_bin2bn((const unsigned char *)bytes.data, (int)bytes.length, NULL)
               : NULL;
}

static EVP_PKEY *build(const char *algorithm, OSSL_PARAM_BLD *builder)
{
    OSSL_PARAM *parameters = OSSL_PARAM_BLD_to_param(builder);
    EVP_PKEY_CTX *context = EVP_PKEY_CTX_new_from_name(NULL, algorithm, NULL);
    EVP_PKEY *key = NULL;
    if (parameters && context && EVP_PKEY_fromdata_init(context) == 1)
        EVP_PKEY_fromdata(context, &key, EVP_PKEY_KEYPAIR, parameters);
    EVP_PKEY_CTX_free(context);
    OSSL_PARAM_free(parameters);
    return key;
}

// d mod (prime - 1), which OpenSSH does not store.
static BIGNUM *reduced_exponent(BIGNUM *d, const BIGNUM *prime)
{
    BN_CTX *context = BN_CTX_new();
    BIGNUM *result = BN_new(), *order = BN_dup(prime);
    BN_set_flags(d, BN_FLG_CONSTTIME);
    if (!context || !result || !order || !BN_sub_word(order, 1) ||
        !BN_mod(result, d, order, context)) {
        BN_clear_free(result);
        result = NULL;
    }
    BN_clear_free(order);
    BN_CTX_free(context);
    return result;
}

static EVP_PKEY *read_rsa(span_t in, OSSL_PARAM_BLD *builder)
{
    static const char *const names[] = {
        OSSL_PKEY_PARAM_RSA_N,         OSSL_PKEY_PARAM_RSA_E,
        OSSL_PKEY_PARAM_RSA_D,         OSSL_PKEY_PARAM_RSA_COEFFICIENT1,
        OSSL_PKEY_PARAM_RSA_FACTOR1,   OSSL_PKEY_PARAM_RSA_FACTOR2,
        OSSL_PKEY_PARAM_RSA_EXPONENT1, OSSL_PKEY_PARAM_RSA_EXPONENT2};
    BIGNUM *numbers[ARRAY_LEN(names)] = {0};
    bool whole = true;
    for (size_t i = 0; whole && i < ARRAY_LEN(names); i++) {
        numbers[i] =
            i < RSA_STORED ? take_number(&in) : reduced_exponent(numbers[2], numbers[i - 2]);
        whole = numbers[i] && OSSL_PARAM_BLD_push_BN(builder, names[i], numbers[i]);
    }
    EVP_PKEY *key = whole ? build("RSA", builder) : NULL;
    for (size_t i = 0; i < ARRAY_LEN(numbers); i++)
        BN_clear_free(numbers[i]);
    return key;
}

static EVP_PKEY *read_ecdsa(span_t in, OSSL_PARAM_BLD *builder)
{
    span_t curve, point;
    if (!ssh_take_string(&in, &curve) || !ssh_take_string(&in, &point) ||
        curve.length != strlen("nistp256"))
        return NULL;
    autofree char *group = xasprintf("P-%.3s", curve.data + strlen("nistp"));
    BIGNUM *scalar = take_number(&in);
    bool whole = scalar &&
                 OSSL_PARAM_BLD_push_utf8_string(builder, OSSL_PKEY_PARAM_GROUP_NAME, group, 0) &&
                 OSSL_PARAM_BLD_push_octet_string(builder, OSSL_PKEY_PARAM_PUB_KEY, point.data,
                                                  point.length) &&
                 OSSL_PARAM_BLD_push_BN(builder, OSSL_PKEY_PARAM_PRIV_KEY, scalar);
    EVP_PKEY *key = whole ? build("EC", builder) : NULL;
    BN_clear_free(scalar);
    return key;
}

static EVP_PKEY *read_ed25519(span_t in)
{
    span_t public, pair;
    if (!ssh_take_string(&in, &public) || !ssh_take_string(&in, &pair) ||
        pair.length < ED25519_SEED_BYTES)
        return NULL;
    return EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, (const unsigned char *)pair.data,
                                        ED25519_SEED_BYTES);
}

static EVP_PKEY *read_openssh(span_t file)
{
    if (file.length < sizeof OPENSSH_MAGIC)
        return NULL;
    span_t in = {file.data + sizeof OPENSSH_MAGIC, file.length - sizeof OPENSSH_MAGIC};
    span_t cipher, kdf, options, public, private, type;
    uint32_t count, check;
    if (!ssh_take_string(&in, &cipher) || !ssh_take_string(&in, &kdf) ||
        !ssh_take_string(&in, &options) || !ssh_take_number(&in, &count) ||
        !ssh_take_string(&in, &public) || !ssh_take_string(&in, &private) ||
        !ssh_take_number(&private, &check) || !ssh_take_number(&private, &count) ||
        check != count || !ssh_take_string(&private, &type))
        return NULL;
    autofree char *name = xstrndup(type.data, type.length);
    OSSL_PARAM_BLD *builder = OSSL_PARAM_BLD_new();
    EVP_PKEY *key = NULL;
    if (str_equal(name, "ssh-ed25519"))
        key = read_ed25519(private);
    else if (builder && str_equal(name, "ssh-rsa"))
        key = read_rsa(private, builder);
    else if (builder && str_starts(name, "ecdsa-sha2-"))
        key = read_ecdsa(private, builder);
    OSSL_PARAM_BLD_free(builder);
    return key;
}

static EVP_PKEY *read_secret(const char *text)
{
    BIO *source = BIO_new_mem_buf(text, -1);
    char *name = NULL, *header = NULL;
    unsigned char *bytes = NULL;
    long length = 0;
    EVP_PKEY *key = NULL;
    if (!strstr(text, OPENSSH_BEGIN))
        key = PEM_read_bio_PrivateKey(source, NULL, NULL, "");
    else if (PEM_read_bio(source, &name, &header, &bytes, &length))
        key = read_openssh((span_t){(const char *)bytes, (size_t)length});
    OPENSSL_clear_free(bytes, (size_t)length);
    OPENSSL_free(name);
    OPENSSL_free(header);
    BIO_free(source);
    return key;
}

static bool is_usable(const EVP_PKEY *key)
{
    return key &&
           (EVP_PKEY_is_a(key, "ED25519") || EVP_PKEY_is_a(key, "EC") || EVP_PKEY_is_a(key, "RSA"));
}

bool key_load(const char *path, local_key_t *key, err_t *err)
{
    autofree char *text = textfile_read(path, KEY_FILE_MAX, err);
    if (!text)
        return false;
    if (read_public(text, &key->blob))
        key->secret = read_secret(text);
    OPENSSL_cleanse(text, strlen(text));
    return is_usable(key->secret) ||
           err_set(err,
                   "%s has a passphrase, or is no ed25519, ECDSA or RSA key; add it to an "
                   "ssh-agent, and set ssh.mode to agent-forward",
                   path);
}

void key_free(local_key_t *key)
{
    buf_free(&key->blob);
    EVP_PKEY_free(key->secret);
    key->secret = NULL;
}

static bool sign_raw(EVP_PKEY *key, const EVP_MD *digest, span_t data, buf_t *out)
{
    size_t length = (size_t)EVP_PKEY_get_size(key);
    unsigned char *room = (unsigned char *)buf_reserve(out, length);
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    bool made =
        context && EVP_DigestSignInit(context, NULL, digest, NULL, key) == 1 &&
        EVP_DigestSign(context, room, &length, (const unsigned char *)data.data, data.length) == 1;
    EVP_MD_CTX_free(context);
    buf_commit(out, made ? length : 0);
    return made;
}

// As an mpint, which has a leading zero if its top bit would be set.
static void put_number(buf_t *out, const BIGNUM *number)
{
    int length = BN_num_bits(number) / 8 + 1;
    ssh_put_number(out, (uint32_t)length);
    BN_bn2binpad(number, (unsigned char *)buf_reserve(out, (size_t)length), length);
    buf_commit(out, (size_t)length);
}

// RFC 5656: the curve chooses the hash, and the signature is two numbers rather than DER.
static bool sign_ecdsa(EVP_PKEY *key, span_t data, buf_t *out)
{
    int bits = EVP_PKEY_get_bits(key);
    const EVP_MD *digest = bits <= 256 ? EVP_sha256() : bits <= 384 ? EVP_sha384() : EVP_sha512();
    autobuf buf_t der = {0};
    if (!sign_raw(key, digest, data, &der))
        return false;
    const unsigned char *bytes = (const unsigned char *)buf_data(&der);
    ECDSA_SIG *pair = d2i_ECDSA_SIG(NULL, &bytes, (long)buf_len(&der));
    if (!pair)
        return false;
    put_number(out, ECDSA_SIG_get0_r(pair));
    put_number(out, ECDSA_SIG_get0_s(pair));
    ECDSA_SIG_free(pair);
    return true;
}

bool key_sign(const local_key_t *key, span_t data, uint32_t flags, buf_t *signature, err_t *err)
{
    span_t blob = span_of(&key->blob), format;
    ssh_take_string(&blob, &format);
    const EVP_MD *digest = NULL;
    if (EVP_PKEY_is_a(key->secret, "RSA")) {
        bool sha256 = flags & SSH_FLAG_RSA_SHA256, sha512 = flags & SSH_FLAG_RSA_SHA512;
        digest = sha256 ? EVP_sha256() : sha512 ? EVP_sha512() : EVP_sha1();
        format = span_of_text(sha256 ? "rsa-sha2-256" : sha512 ? "rsa-sha2-512" : "ssh-rsa");
    }
    autobuf buf_t bytes = {0};
    if (!(EVP_PKEY_is_a(key->secret, "EC") ? sign_ecdsa(key->secret, data, &bytes)
                                           : sign_raw(key->secret, digest, data, &bytes)))
        return err_set(err, "OpenSSL could not sign with %.*s", (int)format.length, format.data);
    ssh_put_string(signature, format);
    ssh_put_string(signature, span_of(&bytes));
    return true;
}
