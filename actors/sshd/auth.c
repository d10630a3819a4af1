#include "actors/sshd/auth.h"

#include <libssh/server.h>

// The replacements are callbacks, and with those no reply on the connection can be deferred.
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

typedef enum {
    VERDICT_REFUSE,
    VERDICT_ASK_FOR_PROOF, // the key would do, but the client has not yet signed with it
    VERDICT_ADMIT,
} verdict_t;

static verdict_t judge_key(ssh_message attempt)
{
    switch (ssh_message_auth_publickey_state(attempt)) {
    case SSH_PUBLICKEY_STATE_NONE:
        return VERDICT_ASK_FOR_PROOF;
    case SSH_PUBLICKEY_STATE_VALID:
        return VERDICT_ADMIT;
    default:
        return VERDICT_REFUSE;
    }
}

static verdict_t judge(ssh_message attempt)
{
    if (!ssh_message_auth_user(attempt))
        return VERDICT_REFUSE;
    switch (ssh_message_subtype(attempt)) {
    case SSH_AUTH_METHOD_NONE:
        return VERDICT_ADMIT;
    case SSH_AUTH_METHOD_PUBLICKEY:
        return judge_key(attempt);
    default:
        return VERDICT_REFUSE;
    }
}

bool auth_answer(auth_t *auth, ssh_message attempt)
{
    // Attempts that were sent ahead must not change who is logged in.
    if (auth->user)
        return true;
    switch (judge(attempt)) {
    case VERDICT_ADMIT:
        auth->user = xstrdup(ssh_message_auth_user(attempt));
        ssh_message_auth_reply_success(attempt, 0);
        return true;
    case VERDICT_ASK_FOR_PROOF:
        ssh_message_auth_reply_pk_ok_simple(attempt);
        return true;
    default:
        if (++auth->refusals >= AUTH_REFUSALS_MAX)
            return false;
        ssh_message_auth_set_methods(attempt, SSH_AUTH_METHOD_PUBLICKEY);
        ssh_message_reply_default(attempt);
        return true;
    }
}
