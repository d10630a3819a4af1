// A secure server's host key arrives over TLS, and its certificate's fingerprint over SSH. So a
// person who vouches for either has vouched for both.
#include "cli/interview.h"

#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/sock.h"
#include "cli/api.h"
#include "cli/output.h"
#include "cli/secure.h"
#include "cli/ssh.h"
#include "proto/errors.h"

void interview_free(interview_t *self)
{
    free(self->server.host);
    free(self->server.api_url);
    free(self->server.tls_cert_fingerprint);
    free(self->server.control_token);
    free(self->own_name);
}

void interview_use_tls(interview_t *self, int port)
{
    autofree char *endpoint = sock_endpoint(self->server.host, port);
    free(self->server.api_url);
    self->server.api_url = xasprintf("https://%s", endpoint);
}

bool interview_read_pin(const args_t *args, cert_pin_t *pin, err_t *err)
{
    const char *given = args_value(args, "tls-fingerprint");
    *pin = (cert_pin_t){""};
    return !given || cert_pin_parse(given, pin) ||
           err_set(err,
                   "invalid --tls-fingerprint '%s': give 'sha256:' and 64 hex digits, as the "
                   "server's log shows them",
                   given);
}

// Over TLS, whatever certificate comes is pinned for the questions that follow.
static json_t *ask_info(client_server_t *server, err_t *err)
{
    cert_pin_t seen = {""};
    bool tls = client_server_is_secure(server);
    str_set(&server->tls_cert_fingerprint, tls ? HTTP_PIN_ANY : NULL);
    json_t *info =
        api_call(server, &(api_request_t){.method = "GET", .path = "info", .seen = &seen}, err);
    str_set(&server->tls_cert_fingerprint, tls ? seen.text : NULL);
    return info;
}

static bool is_port(int64_t number)
{
    return number >= 1 && number <= UINT16_MAX;
}

static json_t *find_api(interview_t *self, bool may_guess, err_t *err)
{
    client_server_t *server = &self->server;
    autojson json_t *info = ask_info(server, err);
    bool secure = str_equal(json_get_string(info, "auth_mode"), "secure");
    if (client_server_is_secure(server) || (info && !secure))
        return json_incref(info);
    if (info && !is_port(json_get_int(info, "https_port"))) {
        err_set(err, "%s is in secure mode; give its port with --https-port", server->host);
        return NULL;
    }
    if (info || err->code == ERR_HTTPS_REQUIRED) {
        interview_use_tls(self, info ? (int)json_get_int(info, "https_port") : server->http_port);
        return ask_info(server, err);
    }
    if (!may_guess || server->http_port != CLIENT_HTTP_PORT)
        return NULL;
    // If this guess fails too, the first error is the one to show.
    interview_use_tls(self, CLIENT_HTTPS_PORT);
    return ask_info(server, &(err_t){0});
}

static bool check_pin(interview_t *self, const cert_pin_t *expected, err_t *err)
{
    const char *seen = self->server.tls_cert_fingerprint;
    self->proven = *expected->text;
    return !self->proven || str_equal(seen, expected->text) ||
           err_set(err,
                   "the TLS certificate of %s has the fingerprint %s, not '%s'\n"
                   "Nothing was changed. This may not be the server that you meant.",
                   self->server.host, seen ? seen : "(none)", expected->text);
}

bool interview_ask(interview_t *self, const args_t *args, bool may_guess, err_t *err)
{
    client_server_t *server = &self->server;
    cert_pin_t expected;
    autojson json_t *info =
        interview_read_pin(args, &expected, err) ? find_api(self, may_guess, err) : NULL;
    if (!info || !check_pin(self, &expected, err))
        return false;
    if (!is_port(json_get_int(info, "ssh_port")))
        return err_set(err, "%s names no valid SSH port; check that this is shed-server's API port",
                       server->host);
    server->ssh_port = (int)json_get_int(info, "ssh_port");
    if (client_server_is_secure(server) && is_port(json_get_int(info, "http_port")))
        server->http_port = (int)json_get_int(info, "http_port");
    self->own_name = xstrdup(json_get_string(info, "name"));
    autojson json_t *answer = api_get(server, "ssh-host-key", err);
    return answer && (host_key_parse(json_get_string(answer, "host_key"), &self->key, err) ||
                      err_wrap(err, "cannot use the SSH host key that %s sent", server->host));
}

bool interview_trust(const interview_t *self, const args_t *args, bool replaces, bool *trusted,
                     err_t *err)
{
    const char *expected = args_value(args, "fingerprint"), *seen = self->key.fingerprint;
    const char *host = self->server.host, *pin = self->server.tls_cert_fingerprint;
    *trusted = true;
    if (expected)
        return str_equal(expected, seen) || str_equal(expected, seen + strlen("SHA256:")) ||
               err_set(err,
                       "the SSH host key of %s has the fingerprint %s, not '%s'\n"
                       "Nothing was changed. This may not be the server that you meant.",
                       host, seen, expected);
    if (self->proven || args_count(args, "trust-on-first-use"))
        return true;
    if (replaces && (out_is_json() || !isatty(STDIN_FILENO)))
        return err_set(err,
                       "the SSH host key of %s has changed, to %s\n"
                       "Compare that with 'ssh-keygen -lf host_key.pub' on the server, then give "
                       "it with --fingerprint.",
                       host, seen);
    if (out_is_json())
        return err_set(err,
                       "--json cannot ask whether to trust the host key %s; "
                       "add --fingerprint or --trust-on-first-use",
                       seen);
    if (isatty(STDIN_FILENO))
        *trusted =
            out_confirm("The SSH host key of %s %s %s.\n%s%s%sTrust it?", host,
                        replaces ? "has CHANGED, to" : "is", seen,
                        pin ? "Its TLS certificate is " : "", pin ? pin : "", pin ? ".\n" : "");
    return true;
}

// The key goes into the real known_hosts only once everything has worked.
static char *write_known_hosts(const interview_t *self, err_t *err)
{
    const char *folder = getenv("TMPDIR");
    autofree char *path = path_join(str_empty(folder) ? "/tmp" : folder, "shed-pin-XXXXXX");
    autofree char *label = known_hosts_label(self->server.host, self->server.ssh_port);
    autofree char *line = xasprintf("%s %s\n", label, self->key.text);
    autoclose int fd = mkstemp(path);
    if (fd >= 0 && fd_write_all(fd, line, strlen(line)))
        return xstrdup(path);
    err_errno(err, "cannot write %s", path);
    if (fd >= 0)
        unlink(path);
    return NULL;
}

bool interview_bootstrap(interview_t *self, err_t *err)
{
    client_server_t *server = &self->server;
    if (!client_server_is_secure(server))
        return true;
    ssh_provide_identity();
    autofree char *pins = write_known_hosts(self, err);
    if (!pins)
        return false;
    pass_spec_t spec = {
        .ssh = {server->host, server->ssh_port, pins, NULL}, .scope = SCOPE_CONTROL, .kind = "cli"};
    bundle_t bundle;
    err_t cause;
    http_outcome_t outcome = pass_mint(&spec, &(proc_watch_t){0}, &bundle, &cause);
    unlink(pins);
    if (outcome == HTTP_UNTRUSTED)
        return secure_explain(server, outcome, "its SSH port shows another key than its API", err);
    if (outcome == HTTP_DENIED)
        return secure_explain(server, outcome, cause.text, err);
    if (outcome != HTTP_ANSWERED)
        return err_set(err, "cannot get a token from %s: %s", server->host, cause.text);
    if (!self->proven && !str_equal(bundle.pin.text, server->tls_cert_fingerprint))
        return err_set(err,
                       "%s presents the TLS certificate %s, but over SSH it names %s\n"
                       "Nothing was changed. Something between you and it reads the traffic; if "
                       "that is your own proxy, give the first with --tls-fingerprint.",
                       server->host, server->tls_cert_fingerprint, bundle.pin.text);
    str_set(&server->control_token, bundle.token);
    server->token_expires_us = bundle.expires_us;
    return true;
}
