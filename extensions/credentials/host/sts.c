// This calls libcurl itself, as base/http does not sign.
#include "extensions/credentials/host/sts.h"

#include <ctype.h>
#include <curl/curl.h>
#include <expat.h>
#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/sha256.h"
#include "base/text.h"
#include "extensions/credentials/host/call.h"

#define ANSWER_MAX (256 * KIB)

enum {
    HASH_DIGITS = 8,
    MESSAGE_BYTES = 500,
};

// The texts of an answer's elements, by name.
typedef struct {
    json_t *texts;
    buf_t text;
} answer_t;

aws_keys_t aws_keys_copy(const aws_keys_t *keys)
{
    return (aws_keys_t){xstrdup(keys->key_id), xstrdup(keys->secret), xstrdup(keys->token),
                        keys->expires_us};
}

void aws_keys_free(aws_keys_t *keys)
{
    free(keys->key_id);
    free(keys->secret);
    free(keys->token);
    *keys = (aws_keys_t){0};
}

char *sts_session_name(const char *owner, int64_t seconds)
{
    autofree char *time = xasprintf("%" PRId64, seconds);
    int room = STS_SESSION_NAME_MAX - (int)(strlen("shed--") + strlen(time));
    char *name = strlen(owner) <= (size_t)room
                     ? xasprintf("shed-%s-%s", owner, time)
                     : xasprintf("shed-%.*s-%.*s-%s", room - HASH_DIGITS - 1, owner, HASH_DIGITS,
                                 sha256_bytes(owner, strlen(owner)).hex, time);
    for (char *at = name; *at; at++)
        if (!isalnum((unsigned char)*at) && !strchr("_+=,.@", *at))
            *at = '-';
    return name;
}

static void add_field(buf_t *form, const char *name, const char *value)
{
    char *escaped = value ? curl_easy_escape(NULL, value, 0) : NULL;
    if (escaped)
        buf_printf(form, "&%s=%s", name, escaped);
    curl_free(escaped);
}

static char *make_form(const sts_request_t *request)
{
    buf_t form = {0};
    buf_printf(&form, "Action=AssumeRole&Version=2011-06-15&DurationSeconds=%" PRId64,
               request->duration_ms / SECOND_MS);
    add_field(&form, "RoleArn", request->role);
    add_field(&form, "RoleSessionName", request->session_name);
    add_field(&form, "ExternalId", request->external_id);
    return buf_take(&form);
}

static size_t on_body(char *bytes, UNUSED size_t one, size_t length, void *body)
{
    if (buf_len(body) + length > ANSWER_MAX)
        return 0;
    buf_append(body, bytes, length);
    return length;
}

static int on_progress(UNUSED void *context, UNUSED curl_off_t down_total, UNUSED curl_off_t down,
                       UNUSED curl_off_t up_total, UNUSED curl_off_t up)
{
    return calls_cancelled(NULL);
}

static bool post(const sts_request_t *request, const aws_keys_t *signer, long *status, buf_t *body,
                 err_t *err)
{
    long wait_ms = clock_ms_until(request->deadline_ms);
    CURL *curl = curl_easy_init();
    if (!curl)
        return err_set(err, "libcurl failed to start");
    autofree char *form = make_form(request);
    autofree char *scope = xasprintf("aws:amz:%s:sts", request->region);
    autofree char *token =
        signer->token ? xasprintf("X-Amz-Security-Token: %s", signer->token) : NULL;
    struct curl_slist *headers =
        curl_slist_append(NULL, "Content-Type: application/x-www-form-urlencoded");
    if (token)
        headers = curl_slist_append(headers, token);
    char detail[CURL_ERROR_SIZE] = "";
    curl_easy_setopt(curl, CURLOPT_URL, request->endpoint);
    curl_easy_setopt(curl, CURLOPT_POSTFIELDS, form);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(curl, CURLOPT_USERNAME, signer->key_id);
    curl_easy_setopt(curl, CURLOPT_PASSWORD, signer->secret);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, wait_ms ? wait_ms : 1L);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, body);
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, detail);
    if (!str_empty(getenv("AWS_CA_BUNDLE")))
        curl_easy_setopt(curl, CURLOPT_CAINFO, getenv("AWS_CA_BUNDLE"));
    // Without this option, the secret itself would be sent as a password.
    CURLcode code = curl_easy_setopt(curl, CURLOPT_AWS_SIGV4, scope);
    if (code == CURLE_OK)
        code = curl_easy_perform(curl);
    curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, status);
    curl_easy_cleanup(curl);
    curl_slist_free_all(headers);
    return code == CURLE_OK ||
           err_set(err, "no answer from STS: %s", *detail ? detail : curl_easy_strerror(code));
}

static void on_start(void *context, UNUSED const XML_Char *name, UNUSED const XML_Char **attributes)
{
    buf_free(&((answer_t *)context)->text);
}

static void on_text(void *context, const XML_Char *text, int length)
{
    buf_append(&((answer_t *)context)->text, text, (size_t)length);
}

static void on_end(void *context, const XML_Char *name)
{
    answer_t *answer = context;
    autofree char *text = buf_take(&answer->text);
    json_put_string(answer->texts, name, text_trim(text));
}

// NULL unless it is XML.
static json_t *parse_answer(const buf_t *body)
{
    autojson json_t *texts = json_object();
    answer_t answer = {.texts = texts};
    XML_Parser parser = XML_ParserCreate(NULL);
    if (!parser)
        return NULL;
    XML_SetUserData(parser, &answer);
    XML_SetElementHandler(parser, on_start, on_end);
    XML_SetCharacterDataHandler(parser, on_text);
    bool parsed = XML_Parse(parser, buf_data(body), (int)buf_len(body), true) == XML_STATUS_OK;
    XML_ParserFree(parser);
    buf_free(&answer.text);
    return parsed ? json_incref(texts) : NULL;
}

// A complaint about the signature quotes the request, and with it the session token.
static bool explain(const sts_request_t *request, long status, const json_t *texts, err_t *err)
{
    const char *code = json_get_string(texts, "Code"), *message = json_get_string(texts, "Message");
    if (!code)
        return err_set(err, "STS answered with status %ld and no credentials", status);
    if (!message || strstr(code, "Signature"))
        message = "check the source profile's keys, and this machine's clock";
    return err_set(err, "STS refused %s: %.100s: %.*s", request->role, code,
                   (int)text_fit(message, MESSAGE_BYTES), message);
}

static bool fits_header(const char *text)
{
    return !text || !strpbrk(text, "\r\n");
}

bool sts_assume_role(const sts_request_t *request, const aws_keys_t *signer, aws_keys_t *granted,
                     err_t *err)
{
    if (!fits_header(signer->key_id) || !fits_header(signer->token))
        return err_set(err, "the source profile's keys have a line break");
    autobuf buf_t body = {0};
    long status = 0;
    if (!post(request, signer, &status, &body, err))
        return false;
    autojson json_t *texts = parse_answer(&body);
    const char *expiry = json_get_string(texts, "Expiration");
    *granted = (aws_keys_t){.key_id = xstrdup(json_get_string(texts, "AccessKeyId")),
                            .secret = xstrdup(json_get_string(texts, "SecretAccessKey")),
                            .token = xstrdup(json_get_string(texts, "SessionToken"))};
    if (status != 200 || !granted->key_id || !granted->secret || !granted->token || !expiry ||
        !timestamp_parse(expiry, &granted->expires_us))
        return explain(request, status, texts, err);
    return granted->expires_us > clock_wall_us() ||
           err_set(err, "STS gave credentials that have expired; check this machine's clock");
}
