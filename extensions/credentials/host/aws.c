#include "extensions/credentials/host/aws.h"

#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "extensions/credentials/host/approval.h"
#include "extensions/credentials/host/aws_profile.h"
#include "proto/bundled.h"

#define SECOND_US INT64_C(1000000)

// One shed's keys.
typedef struct slot {
    char *owner;
    aws_keys_t keys;
    bool refreshing;
    uint64_t refreshes; // that have ended
    char *problem;      // of the last one
    struct slot *next;
} slot_t;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t refreshed = PTHREAD_COND_INITIALIZER;
static slot_t *slots;

static slot_t *find_slot(const call_t *call)
{
    autofree char *owner = call_owner(call);
    for (slot_t *each = slots; each; each = each->next)
        if (str_equal(each->owner, owner))
            return each;
    slot_t *slot = xcalloc(1, sizeof *slot);
    *slot = (slot_t){.owner = xstrdup(owner), .next = slots};
    return slots = slot;
}

static bool lasts(const aws_keys_t *keys, int64_t ms)
{
    return keys->expires_us - clock_wall_us() > ms * 1000;
}

static timestamp_t expiry_of(const aws_keys_t *keys)
{
    return timestamp_format(keys->expires_us / SECOND_US * SECOND_US);
}

static bool assume_role(const call_t *call, const rights_t *rights, aws_keys_t *keys, err_t *err)
{
    const config_t *config = call->config;
    const int64_t deadline_ms = clock_steady_ms() + config->aws.timeout_ms;
    autoprofile aws_profile_t profile = {0};
    if (!aws_profile_load(config->aws.profile, deadline_ms, &profile, err))
        return false;
    autofree char *owner = config->discovery.enabled ? call_owner(call) : xstrdup(call->shed);
    autofree char *session = sts_session_name(owner, clock_wall_us() / SECOND_US);
    const sts_request_t request = {.endpoint = profile.endpoint,
                                   .region = profile.region,
                                   .role = rights->role,
                                   .session_name = session,
                                   .duration_ms = rights->duration_ms,
                                   .deadline_ms = deadline_ms};
    return sts_assume_role(&request, &profile.keys, keys, err);
}

// Holds the lock, except while it asks.
static void refresh(const call_t *call, const rights_t *rights, slot_t *slot)
{
    slot->refreshing = true;
    pthread_mutex_unlock(&lock);
    err_t err;
    autokeys aws_keys_t fresh = {0};
    bool got = assume_role(call, rights, &fresh, &err);
    pthread_mutex_lock(&lock);
    if (got) {
        aws_keys_free(&slot->keys);
        slot->keys = aws_keys_copy(&fresh);
    } else if (lasts(&slot->keys, 0)) {
        log_warn("shed '%s' keeps its AWS keys, as a refresh failed: %s", call->shed, err.text);
    }
    str_set(&slot->problem, got ? NULL : err.text);
    slot->refreshing = false;
    slot->refreshes++;
    pthread_cond_broadcast(&refreshed);
}

// AWS's clients give up after a second or two, so no request waits for another's refresh while the
// old keys still work.
static bool get_cached(const call_t *call, const rights_t *rights, aws_keys_t *keys, err_t *err)
{
    pthread_mutex_lock(&lock);
    slot_t *slot = find_slot(call);
    uint64_t refreshes = slot->refreshes;
    if (!slot->refreshing && !lasts(&slot->keys, call->config->aws.refresh_ms))
        refresh(call, rights, slot);
    while (slot->refreshing && slot->refreshes == refreshes && !lasts(&slot->keys, 0))
        pthread_cond_wait(&refreshed, &lock);
    bool valid = lasts(&slot->keys, 0);
    if (valid)
        *keys = aws_keys_copy(&slot->keys);
    else
        err_set(err, "%s", slot->problem ? slot->problem : "the keys have expired");
    pthread_mutex_unlock(&lock);
    return valid;
}

static bool pass_through(const config_t *config, aws_keys_t *keys, err_t *err)
{
    autoprofile aws_profile_t profile = {0};
    if (!aws_profile_load(config->aws.profile, clock_steady_ms() + config->aws.timeout_ms, &profile,
                          err))
        return false;
    if (!profile.keys.token)
        return err_set(err, "profile '%s' has a long-lived key, which no shed is given",
                       config->aws.profile);
    if (profile.keys.expires_us && !lasts(&profile.keys, 0))
        return err_set(err, "the session of profile '%s' has expired; log in again",
                       config->aws.profile);
    *keys = aws_keys_copy(&profile.keys);
    return true;
}

static char *role_name(const call_t *call, const rights_t *rights)
{
    return rights->passthrough ? xasprintf("passthrough:%s", call->config->aws.profile)
                               : xstrdup(rights->role ? rights->role : "");
}

static json_t *fail(call_t *call, const char *result, const char *reason)
{
    return call_fail(call, result, CODE_ASSUME_ROLE_FAILED, "credential request failed", reason);
}

static json_t *on_get(call_t *call)
{
    autorights rights_t rights = config_rights(call->config, call->server, call->shed);
    autofree char *role = role_name(call, &rights), *wish = xasprintf("use AWS as %s", role);
    if (!*role)
        return fail(call, "denied", "the shed has no role");
    call_note(call, "role", "%s", role);
    err_t err;
    if (!approval_ask(call, &call->config->aws.approval, wish, &err))
        return call_fail(call, "denied", CODE_ASSUME_ROLE_FAILED, "approval denied", err.text);
    autokeys aws_keys_t keys = {0};
    if (!(rights.passthrough ? pass_through(call->config, &keys, &err)
                             : get_cached(call, &rights, &keys, &err)))
        return fail(call, "error", err.text);
    json_t *payload = json_object();
    json_put_string(payload, "access_key_id", keys.key_id);
    json_put_string(payload, "secret_access_key", keys.secret);
    json_put_string(payload, "session_token", keys.token);
    if (keys.expires_us) {
        const timestamp_t expiry = expiry_of(&keys);
        json_put_string(payload, "expiration", expiry.text);
        call_note(call, "detail", "expires:%.5s", expiry.text + strlen("2026-01-02T"));
    }
    return call_succeed(call, payload);
}

static json_t *on_status(call_t *call)
{
    autorights rights_t rights = config_rights(call->config, call->server, call->shed);
    autofree char *role = role_name(call, &rights);
    json_t *payload = json_pack("{s:b,s:s}", "connected", true, "role", role);
    pthread_mutex_lock(&lock);
    const slot_t *slot = find_slot(call);
    if (lasts(&slot->keys, 0))
        json_put_string(payload, "cached_until", expiry_of(&slot->keys).text);
    pthread_mutex_unlock(&lock);
    return payload;
}

const provider_t aws_provider = {
    NAMESPACE_AWS,
    (const operation_t[]){{"get_credentials", on_get}, {"status", on_status}, {0}},
};
