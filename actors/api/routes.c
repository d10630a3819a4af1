#include "actors/api/routes.h"

static const route_t routes[] = {
    {"GET", "/api/info", route_info},
    {"GET", "/api/ssh-host-key", route_host_key},
    {"GET", "/metrics", route_metrics},
    {"GET", "/api/sheds", route_shed_list},
    {"POST", "/api/sheds", route_shed_create},
    {"GET", "/api/sheds/{name}", route_shed_get},
    {"DELETE", "/api/sheds/{name}", route_shed_delete},
    {"POST", "/api/sheds/{name}/start", route_shed_start},
    {"POST", "/api/sheds/{name}/stop", route_shed_stop},
    {"POST", "/api/sheds/{name}/reset", route_shed_reset},
    {"POST", "/api/sheds/{name}/restore", route_shed_restore},
    {"POST", "/api/sheds/{name}/fork", route_shed_fork},
    {"GET", "/api/sheds/{name}/connect/{port}", route_connect},
    {"GET", "/api/sheds/{name}/logs", route_logs},
    {"GET", "/api/sheds/{name}/logs/{log}", route_log},
    {"GET", "/api/sheds/{name}/ports", route_ports},
    {"GET", "/api/sheds/{name}/sessions", route_session_list},
    {"DELETE", "/api/sheds/{name}/sessions/{session}", route_session_kill},
    {"GET", "/api/sessions", route_session_list_all},
    {"GET", "/api/snapshots", route_snapshot_list},
    {"POST", "/api/snapshots", route_snapshot_create},
    {"GET", "/api/snapshots/{name}", route_snapshot_get},
    {"DELETE", "/api/snapshots/{name}", route_snapshot_delete},
    {"GET", "/api/system/df", route_system_df},
    {"POST", "/api/system/prune", route_system_prune},
    {"GET", "/api/images", route_image_list},
    {"DELETE", "/api/images", route_image_delete_ref},
    {"GET", "/api/images/inspect", route_image_inspect_ref},
    {"GET", "/api/images/inspect/{name}", route_image_inspect},
    {"POST", "/api/images/tag", route_image_tag},
    {"POST", "/api/images/pull", route_image_pull},
    {"POST", "/api/images/prune", route_image_prune},
    {"POST", "/api/images/push", route_image_push},
    {"DELETE", "/api/images/{name}", route_image_delete},
    {"GET", "/api/plugins/listeners", route_plugin_listeners},
    {"GET", "/api/plugins/listeners/{namespace}/messages", route_plugin_messages},
    {"POST", "/api/plugins/listeners/{namespace}/respond", route_plugin_respond},
    {"GET", "/api/plugins/sheds", route_plugin_sheds},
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
    while (*pattern == '/' && *path == '/') {
        size_t expected = strcspn(++pattern, "/"), given = strcspn(++path, "/");
        if (*pattern == '{') {
            autofree char *value = unescape(path, given);
            if (str_empty(value))
                return false;
            strv_add(parameters, value);
        } else if (expected != given || memcmp(pattern, path, given) != 0) {
            return false;
        }
        pattern += expected;
        path += given;
    }
    return !*pattern && (!*path || str_equal(path, "/"));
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
