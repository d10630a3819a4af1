// A shed has one prompt open at a time for each namespace, and never waits for another shed's.
#include "extensions/credentials/host/approval.h"

#include <fcntl.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/env.h"
#include "base/proc.h"
#include "base/text.h"
#include "base/units.h"

// What is known of one shed in one namespace, or with an empty owner of all sheds.
typedef struct desk {
    const char *namespace;
    char *owner;
    bool prompting;
    uint64_t refusals;
    int64_t granted_us; // by the wall clock, which runs on while the machine sleeps; 0 for never
    struct desk *next;
} desk_t;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t prompt_closed = PTHREAD_COND_INITIALIZER;
static desk_t *desks;

static desk_t *find_desk(const char *namespace, const char *owner)
{
    for (desk_t *each = desks; each; each = each->next)
        if (str_equal(each->namespace, namespace) && str_equal(each->owner, owner))
            return each;
    desk_t *desk = xcalloc(1, sizeof *desk);
    *desk = (desk_t){.namespace = namespace, .owner = xstrdup(owner), .next = desks};
    return desks = desk;
}

static bool is_granted(const desk_t *desk, const approval_t *approval)
{
    int64_t age_us = clock_wall_us() - desk->granted_us;
    return approval->scope != SCOPE_REQUEST && desk->granted_us && age_us >= 0 &&
           age_us < approval->ttl_ms * 1000;
}

static char *make_prompt(const call_t *call, const approval_t *approval, const char *wish)
{
    buf_t prompt = {0};
    buf_printf(&prompt, "Allow shed '%s'", call->shed);
    if (call->config->discovery.enabled)
        buf_printf(&prompt, " on %s", call->server);
    buf_printf(&prompt, " to %s?", wish);
    if (approval->scope != SCOPE_REQUEST)
        buf_printf(&prompt, " This approves all %s requests of %s for %s.", call->namespace,
                   approval->scope == SCOPE_SHED ? "this shed" : "every shed",
                   duration_format(approval->ttl_ms).text);
    return buf_take(&prompt);
}

static void make_environment(const call_t *call, const approval_t *approval, strv_t *env)
{
    strv_add(env, "SSH_ASKPASS_PROMPT=confirm");
    strv_addf(env, "SHED_NAME=%s", call->shed);
    strv_addf(env, "SHED_SERVER=%s", call->server);
    strv_addf(env, "SHED_NAMESPACE=%s", call->namespace);
    strv_addf(env, "SHED_APPROVAL_SCOPE=%s", scope_names[approval->scope]);
    env_inherit(env);
}

// As with ssh-agent's confirmations, yes is status 0 with "yes" or nothing on stdout.
static bool prompt(const call_t *call, const approval_t *approval, const char *wish,
                   int64_t deadline_ms, err_t *err)
{
    autofree char *text = make_prompt(call, approval, wish);
    autostrv strv_t argv = {0}, env = {0};
    strv_extend(&argv, strv_view(&approval->command));
    strv_add(&argv, text);
    make_environment(call, approval, &env);
    autoclose int quiet = open("/dev/null", O_WRONLY | O_CLOEXEC);
    autobuf buf_t output = {0};
    const proc_spec_t spec = {.argv = strv_view(&argv), .env = strv_view(&env), .errors = quiet};
    const proc_watch_t watch = {
        .timeout_ms = clock_ms_until(deadline_ms), .output = &output, .cancelled = calls_cancelled};
    // The output stays out of the reason, since a person may have typed a password there.
    if (!proc_run(&spec, &watch, err))
        return buf_len(&output) ? err_set(err, "%s did not approve", argv.items[0]) : false;
    autofree char *said = buf_take(&output);
    const char *answer = text_trim(said);
    return !*answer || strcasecmp(answer, "yes") == 0 ||
           err_set(err, "%s did not approve", argv.items[0]);
}

// Holds the lock, except while it waits or asks. Every prompt ends by a deadline of its own.
static bool take_turn(call_t *call, const approval_t *approval, const char *wish, err_t *err)
{
    const int64_t deadline_ms = clock_steady_ms() + approval->timeout_ms;
    autofree char *owner = call_owner(call);
    desk_t *desk = find_desk(call->namespace, owner);
    desk_t *grant = approval->scope == SCOPE_SESSION ? find_desk(call->namespace, "") : desk;
    uint64_t refusals = desk->refusals;
    while (desk->prompting && !is_granted(grant, approval))
        pthread_cond_wait(&prompt_closed, &lock);
    bool remembered = is_granted(grant, approval);
    call_note(call, "decided_by", "%s", remembered ? "memory" : "command");
    if (remembered)
        return true;
    // One no clears the queue, or a shed could ask until the person gives in.
    if (desk->refusals != refusals)
        return err_set(err, "the request before it was not approved");
    if (clock_ms_until(deadline_ms) == 0)
        return err_set(err, "it waited too long behind other prompts");
    desk->prompting = true;
    pthread_mutex_unlock(&lock);
    bool approved = prompt(call, approval, wish, deadline_ms, err);
    pthread_mutex_lock(&lock);
    desk->prompting = false;
    desk->refusals += !approved;
    if (approved)
        grant->granted_us = clock_wall_us();
    pthread_cond_broadcast(&prompt_closed);
    return approved;
}

bool approval_ask(call_t *call, const approval_t *approval, const char *wish, err_t *err)
{
    call_note(call, "decided_by", "policy");
    if (approval->policy != POLICY_ASK)
        return approval->policy == POLICY_ALLOW ||
               err_set(err, "%s", approval->advice ? approval->advice : "the policy is deny");
    call_note(call, "approval", "command");
    call_note(call, "scope", "%s", scope_names[approval->scope]);
    if (approval->command.count == 0)
        return err_set(err, "there is no approval_command to ask");
    pthread_mutex_lock(&lock);
    bool approved = take_turn(call, approval, wish, err);
    pthread_mutex_unlock(&lock);
    return approved;
}
