// The command has no terminal and no input, so nothing can prompt. A URL's login reaches git
// through the environment and a credential helper, and so is in no argv and no file.
#include "actors/vmm/clone.h"

#include "base/text.h"
#include "base/units.h"
#include "proto/repo.h"

#define CLONE_TIMEOUT_MS (120 * MINUTE_MS)
#define KEYS_TIMEOUT_MS MINUTE_MS
#define NEED(program)                                                                              \
    "command -v " program " >/dev/null ||\n"                                                       \
    "    { echo 'this image has no " program "; choose one that has' >&2; exit 127; }\n"

enum {
    METER_GAP_MS = 1000,
    REASON_LINES = 8,
    REASON_LINE_BYTES = 300,
    SECRET_MIN = 6, // a shorter user name or variable is part of too much other text
};

// From docs.github.com, "GitHub's SSH key fingerprints".
static const char github_keys[] =
    "github.com ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl\n"
    "github.com ecdsa-sha2-nistp256 "
    "AAAAE2VjZHNhLXNoYTItbmlzdHAyNTYAAAAIbmlzdHAyNTYAAABBBEmKSENjQEezOmxkZMy7opKgwFB9nkt5YRrYMjNuG5"
    "N87uRgg6CLrbo5wAdT/y6v0mKV0U2w0WZ2YB/++Tpockg=\n"
    "github.com ssh-rsa "
    "AAAAB3NzaC1yc2EAAAADAQABAAABgQCj7ndNxQowgcQnjshcLrqPEiiphnt+"
    "VTTvDP6mHBL9j1aNUkY4Ue1gvwnGLVlOhGeYrnZaMgRK6+PKCUXaDbC7qtbW8gIkhL7aGCsOr/C56SJMy/"
    "BCZfxd1nWzAOxSDPgVsmerOBYfNqltV9/"
    "hWCqBywINIR+5dIg6JTJ72pcEpEjcYgXkE2YEFXV1JHnsKgbLWNlhScqb2UmyRkQyytRLtL+38TGxkxCflmO+"
    "5Z8CSSNY7GidjMIZ7Q4zMjA2n1nGrlTDkzwDCsw+"
    "wqFPGQA179cnfGWOWRVruj16z6XyvxvjJwbz0wQZ75XK5tKSb7FNyeIEs4TT4jk+S4dhPeAUC5y+"
    "bDYirYgM4GC7uEnztnZyaVWQ7B381AK4Qdrwt51ZqExKbQpTUNn+EjqoTwvqNj4kqx5QUCI0ThS/"
    "YkOxJCXmPUWZbhjpCg56i+2aB6CmK2JGhn57K5mj0MNdBXA4/WnwH6XoPWJzK5Nyu2zB3nAZp+S5hpQs+p1vN1/"
    "wsjk=\n";

// Not ~/.ssh, which may be a directory of the host's.
static const char keys_script[] =
    NEED("git") NEED("ssh") "mkdir -p /etc/ssh && cat >>/etc/ssh/ssh_known_hosts";
static const char git_script[] = NEED("git") "exec git \"$@\"";
static const char credential_helper[] =
    "!f() { [ \"$1\" != get ] || printf 'username=%s\\npassword=%s\\n' \"$SHED_GIT_USER\" "
    "\"$SHED_GIT_PASSWORD\"; }; f";

typedef struct {
    lifecycle_t *shed;
    char *url;
    strv_t argv, env, secrets;
    int64_t next_meter_ms;
} clone_t;

static void clone_free(clone_t *self)
{
    free(self->url);
    strv_free(&self->argv);
    strv_free(&self->env);
    strv_free(&self->secrets);
}

// Also hides the login of any URL, which a rewrite in git's config may have put there.
static char *scrub(const clone_t *self, const char *text)
{
    autobuf buf_t safe = {0};
    for (const char *at = text; *at;) {
        size_t hidden = 0;
        if (at - text >= 3 && str_starts(at - 3, "://") && !str_starts(at, "git@"))
            for (size_t i = 0; at[i] && !strchr("/ \n", at[i]); i++)
                hidden = at[i] == '@' ? i : hidden;
        for (size_t i = 0; i < self->secrets.count; i++)
            if (str_starts(at, self->secrets.items[i]) && strlen(self->secrets.items[i]) > hidden)
                hidden = strlen(self->secrets.items[i]);
        buf_append(&safe, hidden ? "***" : at, hidden ? strlen("***") : 1);
        at += hidden ? hidden : 1;
    }
    return text_clean(buf_data(&safe), buf_len(&safe), TEXT_LINES);
}

static void on_line(void *context, msg_t *msg)
{
    clone_t *self = context;
    const char *text = MSG_AS(guest_line, msg)->text;
    bool meter = strstr(text, "% (") && !strstr(text, ", done.");
    if (str_empty(text) || (meter && clock_ms_until(self->next_meter_ms) > 0))
        return;
    self->next_meter_ms = clock_steady_ms() + METER_GAP_MS;
    autofree char *safe = scrub(self, text);
    worker_report(self->shed->worker, MSG(guest_line, .text = safe));
}

// The last lines that are not progress.
static char *reason(const clone_t *self, const msg_guest_result_t *result)
{
    autofree char *text = xstrdup(result->errors.data ? result->errors.data : "");
    const char *kept[REASON_LINES];
    size_t count = 0;
    for (char *rest = text; rest;) {
        const char *line = text_trim(strsep(&rest, "\r\n"));
        if (*line && !strstr(line, "% (") && !str_starts(line, "Cloning into "))
            kept[count++ % REASON_LINES] = line;
    }
    autobuf buf_t lines = {0};
    for (size_t i = count > REASON_LINES ? count - REASON_LINES : 0; i < count; i++) {
        autofree char *safe = scrub(self, kept[i % REASON_LINES]);
        buf_printf(&lines, "%s%.*s", buf_len(&lines) ? "\n" : "",
                   (int)text_fit(safe, REASON_LINE_BYTES), safe);
    }
    if (count == 0)
        buf_printf(&lines, "git failed with status %" PRId64, result->status);
    return buf_take(&lines);
}

static const char *advice(const char *why)
{
    if (strstr(why, "Host key verification failed"))
        return "\nAdd the host's key to git.extra_known_hosts in the server's config.";
    if (strstr(why, "Permission denied (publickey"))
        return "\nThe shed has no SSH key that the host accepts. Enable the ssh-agent extension "
               "and run shed-host-agent with an ssh.approval.policy, or for a public repository "
               "use its https URL.";
    if (strstr(why, "terminal prompts disabled"))
        return "\nCheck the URL. If the repository is private, write https://USER:TOKEN@host/path.";
    return "";
}

static bool run(clone_t *self, const msg_t *command, int64_t timeout_ms, err_t *err)
{
    automsg msg_t *reply =
        worker_follow(self->shed->worker, ACTOR_EDGE, command, timeout_ms, on_line, self, err);
    if (reply && MSG_AS(guest_result, reply)->status == 0)
        return true;
    if (!reply && worker_cancelled(self->shed->worker))
        return false;
    autofree char *why = reply ? reason(self, MSG_AS(guest_result, reply))
                         : err->code == ERR_TIMEOUT
                             ? xasprintf("it took over %s", duration_format(timeout_ms).text)
                             : xstrdup(err->text);
    // Only an error's first line is logged.
    return err_code(err, ERR_CLONE_FAILED, "cannot clone %.500s:%s%s%s", self->url,
                    reply ? "\n" : " ", why, advice(why));
}

static bool trust_hosts(clone_t *self, err_t *err)
{
    autofree char *extra = strv_join(&actor_config(self->shed->worker)->known_hosts, "\n");
    autofree char *keys = xasprintf("\n%s%s\n", github_keys, extra);
    return run(self,
               MSG(guest_run, .name = self->shed->record.name,
                   .argv = STRINGS("/bin/sh", "-c", keys_script), .input = {keys, strlen(keys)},
                   .root = true),
               KEYS_TIMEOUT_MS, err);
}

static void offer_login(clone_t *self)
{
    autofree char *user = NULL, *password = NULL;
    if (!repo_credentials(self->shed->repo, &user, &password))
        return;
    if (*password)
        strv_add(&self->secrets, password);
    if (strlen(user) >= SECRET_MIN)
        strv_add(&self->secrets, user);
    strv_addf(&self->env, "SHED_GIT_USER=%s", user);
    strv_addf(&self->env, "SHED_GIT_PASSWORD=%s", password);
    // No other helper may answer in place of a typed password, or store it.
    if (*password)
        strv_extend(&self->argv, STRINGS("-c", "credential.helper="));
    // For this host only, wherever it may redirect.
    const char *path = strchr(strstr(self->url, "://") + strlen("://"), '/');
    strv_add(&self->argv, "-c");
    strv_addf(&self->argv, "credential.%.*s.helper=%s", (int)(path - self->url), self->url,
              credential_helper);
}

static void list_variables(clone_t *self)
{
    const strv_t *env = &actor_config(self->shed->worker)->env;
    for (size_t i = 0; i < env->count; i++) {
        const char *value = strchr(env->items[i], '=') + 1;
        if (strlen(value) >= SECRET_MIN)
            strv_add(&self->secrets, value);
    }
}

bool clone_repo(lifecycle_t *shed, err_t *err)
{
    if (!shed->repo)
        return true;
    __attribute__((cleanup(clone_free))) clone_t self = {.shed = shed, .url = repo_url(shed->repo)};
    if (shed->record.no_provision) {
        worker_say(shed->worker, "Not cloning %s, as provisioning is off.", self.url);
        return true;
    }
    worker_say(shed->worker, "Cloning %s...", self.url);
    strv_extend(&self.env, STRINGS("GIT_TERMINAL_PROMPT=0", "GCM_INTERACTIVE=never", "LC_ALL=C"));
    strv_extend(&self.argv, STRINGS("/bin/sh", "-c", git_script, "sh", "-c", "http.lowSpeedLimit=1",
                                    "-c", "http.lowSpeedTime=300"));
    list_variables(&self);
    offer_login(&self);
    strv_extend(&self.argv,
                STRINGS("clone", "--progress", "--", self.url, shed->record.landing_dir));
    return (!repo_uses_ssh(shed->repo) || trust_hosts(&self, err)) &&
           run(&self,
               MSG(guest_run, .name = shed->record.name, .argv = strv_view(&self.argv),
                   .env = strv_view(&self.env), .follow = true),
               CLONE_TIMEOUT_MS, err);
}
