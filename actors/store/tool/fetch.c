#include "actors/store/tool/fetch.h"

#include <arpa/inet.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "actors/store/tool/report.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "base/version.h"

#define UNSIZED_BLOB_MAX ((int64_t)(256 * GIB))

enum {
    CONNECT_TIMEOUT_S = 30,
    STALL_S = 120,
    STALL_BYTES_PER_S = 100,
    REPORT_MS = 200,
    BUFFER_BYTES = 256 * 1024,
};

typedef struct {
    CURL *handle;
    const fetch_t *fetch;
    answer_t *answer;
    bool upload, begun;
    int64_t position; // in the file
    int64_t reported_ms;
} transfer_t;

void answer_free(answer_t *answer)
{
    buf_free(&answer->body);
    free(answer->location);
    free(answer->challenge);
    *answer = (answer_t){0};
}

// `relative` may be NULL. The result is "" if there is no such part.
static char *url_part(const char *url, const char *relative, CURLUPart which)
{
    CURLU *parsed = curl_url();
    char *part = NULL;
    if (!curl_url_set(parsed, CURLUPART_URL, url, 0) &&
        !(relative && curl_url_set(parsed, CURLUPART_URL, relative, 0)))
        curl_url_get(parsed, which, &part, which == CURLUPART_PORT ? CURLU_DEFAULT_PORT : 0);
    char *copy = xstrdup(part ? part : "");
    curl_free(part);
    curl_url_cleanup(parsed);
    return copy;
}

char *url_origin(const char *url)
{
    autofree char *scheme = url_part(url, NULL, CURLUPART_SCHEME);
    autofree char *host = url_part(url, NULL, CURLUPART_HOST);
    autofree char *port = url_part(url, NULL, CURLUPART_PORT);
    return *host ? xasprintf("%s://%s:%s", scheme, host, port) : xstrdup("");
}

bool url_is_loopback(const char *url)
{
    autofree char *host = url_part(url, NULL, CURLUPART_HOST);
    struct in_addr address;
    return str_equal(host, "localhost") || str_equal(host, "[::1]") ||
           (inet_pton(AF_INET, host, &address) == 1 && ntohl(address.s_addr) >> 24 == 127);
}

static size_t on_header(char *bytes, UNUSED size_t one, size_t length, void *context)
{
    transfer_t *self = context;
    answer_t *answer = self->answer;
    autofree char *name = xstrndup(bytes, length);
    char *value = name;
    strsep(&value, ":");
    if (value && strcasecmp(name, "Location") == 0) {
        free(answer->location);
        answer->location = url_part(self->fetch->url, text_trim(value), CURLUPART_URL);
    } else if (value && strcasecmp(name, "WWW-Authenticate") == 0 &&
               !(answer->challenge && strncasecmp(answer->challenge, "Bearer ", 7) == 0)) {
        str_set(&answer->challenge, text_trim(value));
    }
    return length;
}

static bool save(transfer_t *self, long status, const char *bytes, size_t length, err_t *err)
{
    const fetch_t *fetch = self->fetch;
    // The server may send the whole, though we asked for the rest.
    if (!self->begun && status == 200 && self->position > 0) {
        if (ftruncate(fetch->file, 0) != 0 || lseek(fetch->file, 0, SEEK_SET) != 0)
            return err_errno(err, "cannot write to the store");
        self->position = 0;
    }
    self->begun = true;
    self->position += (int64_t)length;
    int64_t limit = fetch->blob->size ? fetch->blob->size : UNSIZED_BLOB_MAX;
    if (self->position > limit)
        return err_set(err, "it is longer than the %" PRId64 " bytes that it may have", limit);
    return fd_write_all(fetch->file, bytes, length) || err_errno(err, "cannot write to the store");
}

static size_t on_body(char *bytes, UNUSED size_t one, size_t length, void *context)
{
    transfer_t *self = context;
    answer_t *answer = self->answer;
    long status = 0;
    curl_easy_getinfo(self->handle, CURLINFO_RESPONSE_CODE, &status);
    if (self->fetch->blob && !self->upload && (status == 200 || status == 206)) {
        if (save(self, status, bytes, length, &answer->err))
            return length;
    } else if (buf_len(&answer->body) + length <= OCI_DOCUMENT_MAX) {
        buf_append(&answer->body, bytes, length);
        return length;
    } else {
        err_set(&answer->err, "the answer is over the limit of %d bytes", OCI_DOCUMENT_MAX);
    }
    answer->outcome = FETCH_FAILED;
    return 0;
}

static size_t on_upload(char *into, size_t size, size_t count, void *context)
{
    transfer_t *self = context;
    ssize_t length = pread(self->fetch->file, into, size * count, self->position);
    self->position += length > 0 ? length : 0;
    return length < 0 ? CURL_READFUNC_ABORT : (size_t)length;
}

static int on_tick(void *context, UNUSED curl_off_t a, UNUSED curl_off_t b, UNUSED curl_off_t c,
                   UNUSED curl_off_t d)
{
    transfer_t *self = context;
    if (self->fetch->blob && clock_steady_ms() - self->reported_ms >= REPORT_MS) {
        self->reported_ms = clock_steady_ms();
        report_blob(self->fetch->blob, self->upload ? "uploading" : "downloading", self->position);
    }
    return report_cancelled();
}

static void add_header(struct curl_slist **headers, const char *name, const char *value)
{
    autofree char *line = value ? xasprintf("%s: %s", name, value) : NULL;
    if (line)
        *headers = curl_slist_append(*headers, line);
}

static void configure_link(CURL *handle, const char *url)
{
    autofree char *agent = xasprintf("shed/%s", shed_version);
    const char *authorities = getenv("SSL_CERT_FILE");
    curl_easy_setopt(handle, CURLOPT_URL, url);
    curl_easy_setopt(handle, CURLOPT_USERAGENT, agent);
    curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(handle, CURLOPT_BUFFERSIZE, (long)BUFFER_BYTES);
    curl_easy_setopt(handle, CURLOPT_CONNECTTIMEOUT, (long)CONNECT_TIMEOUT_S);
    curl_easy_setopt(handle, CURLOPT_LOW_SPEED_LIMIT, (long)STALL_BYTES_PER_S);
    curl_easy_setopt(handle, CURLOPT_LOW_SPEED_TIME, (long)STALL_S);
    if (url_is_loopback(url))
        curl_easy_setopt(handle, CURLOPT_PROXY, "");
    if (!str_empty(authorities))
        curl_easy_setopt(handle, CURLOPT_CAINFO, authorities);
}

static void configure_content(transfer_t *self)
{
    const fetch_t *fetch = self->fetch;
    CURL *handle = self->handle;
    curl_easy_setopt(handle, CURLOPT_CUSTOMREQUEST, fetch->method);
    curl_easy_setopt(handle, CURLOPT_NOBODY, (long)str_equal(fetch->method, "HEAD"));
    if (fetch->body)
        curl_easy_setopt(handle, CURLOPT_POSTFIELDS, fetch->body);
    if (self->upload) {
        curl_easy_setopt(handle, CURLOPT_UPLOAD, 1L);
        curl_easy_setopt(handle, CURLOPT_INFILESIZE_LARGE, (curl_off_t)fetch->blob->size);
        curl_easy_setopt(handle, CURLOPT_READFUNCTION, on_upload);
        curl_easy_setopt(handle, CURLOPT_READDATA, self);
    } else if (fetch->blob && (self->position = lseek(fetch->file, 0, SEEK_END)) > 0) {
        autofree char *range = xasprintf("%" PRId64 "-", self->position);
        curl_easy_setopt(handle, CURLOPT_RANGE, range);
    }
    curl_easy_setopt(handle, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(handle, CURLOPT_HEADERDATA, self);
    curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(handle, CURLOPT_WRITEDATA, self);
    curl_easy_setopt(handle, CURLOPT_XFERINFOFUNCTION, on_tick);
    curl_easy_setopt(handle, CURLOPT_XFERINFODATA, self);
    curl_easy_setopt(handle, CURLOPT_NOPROGRESS, 0L);
}

static void explain(CURL *handle, CURLcode code, const char *detail, answer_t *answer)
{
    long sent = 0;
    curl_easy_getinfo(handle, CURLINFO_REQUEST_SIZE, &sent);
    answer->outcome = sent ? FETCH_BROKEN : FETCH_UNREACHABLE;
    err_set(&answer->err, "%s", *detail ? detail : curl_easy_strerror(code));
    if (code == CURLE_PARTIAL_FILE)
        err_set(&answer->err, "the download was cut off");
    if (code == CURLE_ABORTED_BY_CALLBACK)
        answer->outcome = FETCH_FAILED;
}

void fetch_run(CURL *handle, const fetch_t *fetch, answer_t *answer)
{
    answer_free(answer);
    transfer_t self = {handle, fetch, answer,
                       .upload = fetch->blob && str_equal(fetch->method, "PUT")};
    char detail[CURL_ERROR_SIZE] = "";
    struct curl_slist *headers = curl_slist_append(NULL, "Expect:");
    add_header(&headers, "Authorization", fetch->authorization);
    add_header(&headers, "Accept", fetch->accept);
    add_header(&headers, "Content-Type", fetch->content_type);
    configure_link(handle, fetch->url);
    configure_content(&self);
    curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, detail);
    CURLcode code = curl_easy_perform(handle);
    curl_off_t retry_after = 0;
    curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &answer->status);
    curl_easy_getinfo(handle, CURLINFO_RETRY_AFTER, &retry_after);
    if (retry_after > 0)
        answer->retry_after_ms = (retry_after < INT32_MAX ? retry_after : INT32_MAX) * SECOND_MS;
    if (code != CURLE_OK && answer->outcome == FETCH_ANSWERED)
        explain(handle, code, detail, answer);
    // Without a length, an answer that is cut off looks whole.
    if (answer->outcome == FETCH_ANSWERED && self.begun && self.position < fetch->blob->size)
        explain(handle, CURLE_PARTIAL_FILE, "", answer);
    curl_easy_reset(handle);
    curl_slist_free_all(headers);
}
