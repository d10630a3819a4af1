#include "actors/sshd/login.h"

void login_audit_start(const login_t *login, const err_t *err)
{
    actor_tell(login->worker, ACTOR_AUDIT,
               MSG(audit, .via = "ssh", .peer = transport_client(login->transport)->address,
                   .identity = login->identity, .action = "start", .target = login->shed,
                   .result = err ? AUDIT_FAILED : AUDIT_OK,
                   .reason = err ? error_name(err->code) : NULL));
}
