#include "base/sha256.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <string.h>
#include <unistd.h>

static const char digits[] = "0123456789abcdef";

// OpenSSL fails here only when it is out of memory or broken.
static void must(int succeeded)
{
    if (!succeeded)
        abort();
}

static EVP_MD_CTX *begin(void)
{
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    must(context && EVP_DigestInit_ex(context, EVP_sha256(), NULL));
    return context;
}

static sha256_t finish(EVP_MD_CTX *context)
{
    unsigned char raw[EVP_MAX_MD_SIZE];
    must(EVP_DigestFinal_ex(context, raw, NULL));
    EVP_MD_CTX_free(context);
    sha256_t sum = {""};
    for (size_t i = 0; i < SHA256_HEX_LENGTH; i++)
        sum.hex[i] = digits[i % 2 ? raw[i / 2] & 0xF : raw[i / 2] >> 4];
    return sum;
}

sha256_t sha256_bytes(const void *bytes, size_t length)
{
    EVP_MD_CTX *context = begin();
    must(EVP_DigestUpdate(context, bytes, length));
    return finish(context);
}

bool sha256_file(const char *path, sha256_t *sum, err_t *err)
{
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return err_errno(err, "cannot read %s", path);
    EVP_MD_CTX *context = begin();
    char piece[32 * KIB];
    ssize_t count;
    while ((count = read(fd, piece, sizeof piece)) > 0 || (count < 0 && errno == EINTR))
        if (count > 0)
            must(EVP_DigestUpdate(context, piece, (size_t)count));
    bool whole = count == 0 || err_errno(err, "cannot read %s", path);
    *sum = finish(context);
    return whole;
}

bool sha256_parse(const char *hex, sha256_t *sum)
{
    if (!hex || strspn(hex, digits) != SHA256_HEX_LENGTH || hex[SHA256_HEX_LENGTH])
        return false;
    memcpy(sum->hex, hex, sizeof sum->hex);
    return true;
}
