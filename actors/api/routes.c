#include "actors/api/routes.h"

static const route_t routes[] = {
    {"GET", "/api/info", route_info, NEEDS_NOTHING},
    {"GET", "/api/ssh-host-key", route_host_key, NEEDS_NOTHING},
    {"GET", "/metrics", route_metrics, NEEDS_CONTROL},
    {"GET", "/api/sheds", route_shed_list, NEEDS_CONTROL},
    {"POST", "/api/sheds", route_shed_create, NEEDS_CONTROL},
    {"GET", "/api/sheds/{name}", route_shed_get, NEEDS_CONTROL},
    {"DELETE", "/api/sheds/{name}", route_shed_delete, NEEDS_CONTROL},
    {"POST", "/api/sheds/{name}/start", route_shed_start, NEEDS_CONTROL},
    {"POST", "/api/sheds/{name}/stop", route_shed_stop, NEEDS_CONTROL},
    {"POST", "/api/sheds/{name}/reset", route_shed_reset, NEEDS_CONTROL},
    {"POST", "/api/sheds/{name}/restore", route_shed_restore, NEEDS_CONTROL},
    {"POST", "/api/sheds/{name}/fork", route_shed_fork, NEEDS_CONTROL},
    {"GET", "/api/sheds/{name}/connect/{port}", route_connect, NEEDS_EITHER},
    {"GET", "/api/sheds/{name}/logs", route_logs, NEEDS_CONTROL},
    {"GET", "/api/sheds/{name}/logs/{log}", route_log, NEEDS_CONTROL},
    {"GET", "/api/sheds/{name}/ports", route_ports, NEEDS_CONTROL},
    {"GET", "/api/sheds/{name}/sessions", route_session_list, NEEDS_CONTROL},
    {"DELETE", "/api/sheds/{name}/sessions/{session}", route_session_kill, NEEDS_CONTROL},
    {"GET", "/api/sessions", route_session_list_all, NEEDS_CONTROL},
    {"GET", "/api/snapshots", route_snapshot_list, NEEDS_CONTROL},
    {"POST", "/api/snapshots", route_snapshot_create, NEEDS_CONTROL},
    {"GET", "/api/snapshots/{name}", route_snapshot_get, NEEDS_CONTROL},
    {"DELETE", "/api/snapshots/{name}", route_snapshot_delete, NEEDS_CONTROL},
    {"GET", "/api/system/df", route_system_df, NEEDS_CONTROL},
    {"POST", "/api/system/prune", route_system_prune, NEEDS_CONTROL},
    {"GET", "/api/images", route_image_list, NEEDS_CONTROL},
    {"DELETE", "/api/images", route_image_delete_ref, NEEDS_CONTROL},
    {"GET", "/api/images/inspect", route_image_inspect_ref, NEEDS_CONTROL},
    {"GET", "/api/images/inspect/{name}", route_image_inspect, NEEDS_CONTROL},
    {"POST", "/api/images/tag", route_image_tag, NEEDS_CONTROL},
    {"POST", "/api/images/pull", route_image_pull, NEEDS_CONTROL},
    {"POST", "/api/images/prune", route_image_prune, NEEDS_CONTROL},
    {"POST", "/api/images/push", route_image_push, NEEDS_CONTROL},
    {"DELETE", "/api/images/{name}", route_image_delete, NEEDS_CONTROL},
    {"GET", "/api/plugins/listeners", route_plugin_listeners, NEEDS_CREDENTIALS},
    {"GET", "/api/plugins/listeners/{namespace}/messages", route_plugin_messages,
     NEEDS_CREDENTIALS},
    {"POST", "/api/plugins/listeners/{namespace}/respond", route_plugin_respond, NEEDS_CREDENTIALS},
    {"GET", "/api/plugins/sheds", route_plugin_sheds, NEEDS_CREDENTIALS},
};

// NULL if an escape is malformed or stands for NUL.
static char *unescape(const char *text, size_t length)
{
    autobuf buf_t plain = {0};
    for (size_t i = 0; i < length; i++) {
        char byte = text[i];
        if (byte == '%') {
            if (length - i < 3 || !isxdigit((unsigned char)text[i + 1]) ||
                !isxdigit((unsigned char)text[i + 2]))
                return NULL;
            byte = (char)strtol((char[]){text[i + 1], text[i + 2], '\0'}, NULL, 16);
            i += 2;
        }
        if (byte == '\0')
            return NULL;
        buf_append(&plain, &byte, 1);
    }
    return buf_take(&plain);
}

static bool path_matches(const char *pattern, const char *path, strv_t *parameters)
{
    strv_free(parameters);
    while (*pattern) {
        if (*pattern != '{') {
            if (*pattern++ != *path++)
                return false;
            continue;
        }
        size_t given = strcspn(path, "/");
        autofree char *value = unescape(path, given);
        if (str_empty(value))
            return false;
        strv_add(parameters, value);
        pattern += strcspn(pattern, "/");
        path += given;
    }
    return !*path || str_equal(path, "/");
}

const route_t *routes_match(const char *method, const char *path, strv_t *parameters,
                            buf_t *allowed)
{
    for (const route_t *route = routes; route < routes + ARRAY_LEN(routes); route++) {
        if (!path_matches(route->pattern, path, parameters))
            continue;
        if (str_equal(route->method, method))
            return route;
        buf_printf(allowed, "%s%s", buf_len(allowed) ? ", " : "", route->method);
    }
    return NULL;
}
