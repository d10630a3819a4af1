#include "proto/tmux.h"

#include <string.h>

#include "base/clock.h"
#include "base/text.h"
#include "proto/errors.h"

// Sets tmux's lines apart from whatever a login profile prints.
#define LINE_MARK "shed-session:"
#define NO_TMUX "tmux is not installed; install it in the shed, as with 'sudo apt install tmux'"
#define LAST_SECOND INT64_C(253402300799) // of the year 9999

enum {
    STATUS_NOT_FOUND = 127,
    OUTPUT_MAX = 1024 * 1024, // where guest_run begins to drop the start
    REASON_MAX = 300,
};

// -u keeps tmux from replacing what is not ASCII. The name is last, as it may hold any separator.
char *tmux_list_command(void)
{
    return xstrdup("exec tmux -u list-sessions -F '" LINE_MARK
                   "#{session_created}:#{session_attached}:#{session_windows}:#{session_name}'");
}

char *tmux_kill_command(const char *session)
{
    return xasprintf("exec tmux kill-session -t '=%s:'", session);
}

// tmux exits with 1 for every failure, so only its words tell that there is nothing to find.
static bool found_nothing(const msg_guest_result_t *result)
{
    static const char *const phrases[] = {
        "no server running",  "(No such file or directory)", "server exited",
        "can't find session", "no current target",           "no sessions",
    };
    for (size_t i = 0; result->status == 1 && result->errors.data && i < ARRAY_LEN(phrases); i++) {
        if (memmem(result->errors.data, result->errors.length, phrases[i], strlen(phrases[i])))
            return true;
    }
    return false;
}

static bool explain(const msg_guest_result_t *result, const char *shed, err_t *err)
{
    if (result->status == STATUS_NOT_FOUND)
        return err_code(err, ERR_TMUX_NOT_AVAILABLE, "shed '%s': " NO_TMUX, shed);
    const bytes_t *errors = &result->errors;
    size_t skipped = errors->length > REASON_MAX ? errors->length - REASON_MAX : 0;
    autofree char *reason = text_clean(errors->length ? errors->data + skipped : "",
                                       errors->length - skipped, TEXT_ONE_LINE);
    return err_set(err, "shed '%s': tmux failed with status %d: %s", shed, (int)result->status,
                   text_trim(reason));
}

static bool read_number(char **rest, int64_t max, int64_t *value)
{
    const char *field = strsep(rest, ":");
    return *rest && text_to_int(field, 0, max, value);
}

// NULL if `fields` is not what was asked for.
static json_t *read_session(char *fields, const char *shed)
{
    int64_t created, clients, windows;
    if (!read_number(&fields, LAST_SECOND, &created) ||
        !read_number(&fields, INT32_MAX, &clients) || !read_number(&fields, INT32_MAX, &windows))
        return NULL;
    fields[text_fit(fields, TMUX_NAME_MAX)] = '\0';
    timestamp_t created_at = timestamp_format(created * SECOND_MS * 1000);
    return json_pack("{s:s,s:s,s:s,s:b,s:i}", "name", fields, "shed_name", shed, "created_at",
                     created_at.text, "attached", clients > 0, "window_count", (int)windows);
}

bool tmux_read_list(const msg_guest_result_t *result, const char *shed, json_t *sessions,
                    err_t *err)
{
    if (result->status != 0)
        return found_nothing(result) || explain(result, shed, err);
    if (result->output.length >= OUTPUT_MAX)
        return err_set(err, "shed '%s': its list of sessions exceeds the limit of 1 MiB", shed);
    autofree char *text = text_clean(result->output.data, result->output.length, TEXT_LINES);
    autojson json_t *found = json_array();
    for (char *rest = text; rest;) {
        char *marked = strstr(strsep(&rest, "\n"), LINE_MARK);
        if (!marked)
            continue;
        if (json_array_size(found) == TMUX_SESSIONS_MAX)
            return err_set(err, "shed '%s': it has more than the limit of %d sessions", shed,
                           TMUX_SESSIONS_MAX);
        json_t *session = read_session(marked + strlen(LINE_MARK), shed);
        if (!session)
            return err_set(err, "shed '%s': tmux listed its sessions in an unknown form", shed);
        json_array_append_new(found, session);
    }
    json_array_extend(sessions, found);
    return true;
}

bool tmux_read_kill(const msg_guest_result_t *result, const char *shed, const char *session,
                    err_t *err)
{
    if (found_nothing(result))
        return err_code(err, ERR_SESSION_NOT_FOUND, "session '%s' not found in shed '%s'", session,
                        shed);
    return result->status == 0 || explain(result, shed, err);
}

// Ends the script with an error if `condition` holds.
static void put_refusal(buf_t *script, const char *condition, const char *shed, const char *why)
{
    autofree char *message = xasprintf("Error: shed '%s': %s", shed, why);
    autofree char *word = text_shell_quote(message);
    buf_printf(script, "if %s >/dev/null 2>&1; then echo %s >&2; exit 1; fi; ", condition, word);
}

char *tmux_attach_command(const char *shed, const char *session, bool only_new)
{
    buf_t script = {0};
    put_refusal(&script, "! command -v tmux", shed, NO_TMUX);
    if (only_new) {
        autofree char *exists = xasprintf("tmux has-session -t '=%s:'", session);
        autofree char *why = xasprintf(
            "session '%s' already exists; leave out --new, or name another with -S", session);
        put_refusal(&script, exists, shed, why);
    }
    // Not by -c, whose value tmux expands as a format.
    buf_puts(&script, "cd \"${SHED_WORKSPACE:-.}\" 2>/dev/null; ");
    buf_printf(&script, "exec tmux new-session %s-s %s", only_new ? "" : "-A ", session);
    return buf_take(&script);
}

// A paste, unlike send-keys, reads no key names or semicolons, and passes a pane in copy mode.
char *tmux_type_command(const char *shed, const char *session, const char *text)
{
    autofree char *missing = xasprintf("! tmux has-session -t '=%s:'", session);
    autofree char *why = xasprintf("session '%s' not found; make it with 'shed attach %s -S %s'",
                                   session, shed, session);
    autofree char *word = text_shell_quote(text);
    buf_t script = {0};
    put_refusal(&script, "! command -v tmux", shed, NO_TMUX);
    put_refusal(&script, missing, shed, why);
    buf_printf(&script,
               "printf '%%s\\n' %s | tmux load-buffer -b shed-$$ - ';' "
               "paste-buffer -d -b shed-$$ -t '=%s:'",
               word, session);
    return buf_take(&script);
}
