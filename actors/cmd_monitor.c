// `shed-server monitor`: an ordinary SUB client of the monitor's socket.
#include "actors/commands.h"
#include "actors/runtime/runtime.h"
#include "base/file.h"
#include "base/json.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/text.h"

enum {
    FIELDS_SHOWN = 160, // bytes of a message's fields in a line for people
    TRACES_KEPT = 256,
};

// When each recent trace began, to show how far into it a message falls.
typedef struct {
    struct {
        char trace[12];
        int64_t began_us;
    } slots[TRACES_KEPT];
    int64_t last_seq;
} view_t;

static json_t *to_json(const msgpack_object *value)
{
    switch (value->type) {
    case MSGPACK_OBJECT_BOOLEAN:
        return json_boolean(value->via.boolean);
    case MSGPACK_OBJECT_POSITIVE_INTEGER:
    case MSGPACK_OBJECT_NEGATIVE_INTEGER:
        return json_integer(value->via.i64);
    case MSGPACK_OBJECT_STR:
        return json_stringn(value->via.str.ptr, value->via.str.size);
    case MSGPACK_OBJECT_ARRAY: {
        json_t *array = json_array();
        for (size_t i = 0; i < value->via.array.size; i++)
            json_array_append_new(array, to_json(&value->via.array.ptr[i]));
        return array;
    }
    case MSGPACK_OBJECT_MAP: {
        json_t *object = json_object();
        for (size_t i = 0; i < value->via.map.size; i++) {
            autojson json_t *key = to_json(&value->via.map.ptr[i].key);
            json_object_set_new(object, json_string_value(key),
                                to_json(&value->via.map.ptr[i].val));
        }
        return object;
    }
    default:
        return json_null();
    }
}

static const char *text_of(const json_t *copy, const char *key)
{
    const char *text = json_get_string(copy, key);
    return text ? text : "?";
}

static int64_t offset_in_trace(view_t *view, const char *trace, int64_t time_us)
{
    size_t slot = strtoul(trace, NULL, 16) % TRACES_KEPT;
    if (!str_equal(view->slots[slot].trace, trace)) {
        snprintf(view->slots[slot].trace, sizeof view->slots[slot].trace, "%s", trace);
        view->slots[slot].began_us = time_us;
    }
    return time_us - view->slots[slot].began_us;
}

static char *describe_fields(json_t *fields)
{
    autobuf buf_t all = {0};
    const char *key;
    json_t *value;
    json_object_foreach(fields, key, value)
    {
        autofree char *text =
            json_is_string(value) ? xstrdup(json_string_value(value)) : json_line(value);
        buf_printf(&all, " %s=%s", key, text);
    }
    autofree char *clean = text_clean(buf_data(&all), buf_len(&all), TEXT_ONE_LINE);
    size_t shown = text_fit(clean, FIELDS_SHOWN);
    return xasprintf("%.*s%s", (int)shown, clean, clean[shown] ? "..." : "");
}

static void print_line(view_t *view, const json_t *copy, bool filtered)
{
    int64_t seq = json_get_int(copy, "seq"), time_us = 0;
    int64_t missed = json_get_int(copy, "dropped");
    if (!filtered && view->last_seq && seq > view->last_seq)
        missed += seq - view->last_seq - 1;
    view->last_seq = seq;
    if (missed)
        printf("(%" PRId64 " messages were not shown)\n", missed);

    timestamp_parse(text_of(copy, "time"), &time_us);
    const char *trace = text_of(copy, "trace");
    autofree char *path = xasprintf("%s -> %s", text_of(copy, "from"), text_of(copy, "to"));
    autofree char *fields = describe_fields(json_object_get(copy, "fields"));
    printf("%.8s.%03d %s %+10.2f ms  %-26s %s", timestamp_format(time_us).text + 11,
           (int)(time_us / 1000 % 1000), trace,
           (double)offset_in_trace(view, trace, time_us) / 1000, path, text_of(copy, "type"));
    if (str_equal(text_of(copy, "kind"), "reply"))
        printf(" (took %.2f ms)", (double)json_get_int(copy, "elapsed_us") / 1000);
    printf("%s\n", fields);
}

static json_t *receive(zsock_t *tap)
{
    zmsg_t *frames = zmsg_recv(tap);
    zframe_t *body = frames ? zmsg_last(frames) : NULL;
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    json_t *copy = body && msgpack_unpack_next(&unpacked, (const char *)zframe_data(body),
                                               zframe_size(body), NULL) == MSGPACK_UNPACK_SUCCESS
                       ? to_json(&unpacked.data)
                       : NULL;
    msgpack_unpacked_destroy(&unpacked);
    zmsg_destroy(&frames);
    return copy;
}

static bool run_monitor(const args_t *args, err_t *err)
{
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    if (!config)
        return false;
    // ZeroMQ would wait in silence for a server that is not there.
    autofree char *path = path_join(config->state_dir, MONITOR_SOCKET);
    autoclose int probe = sock_connect_unix(path, err), folder = -1;
    if (probe < 0)
        return err_set(err, "%s; is the server running, with this config and as this user?",
                       err->text);
    fd_close(&probe);
    autofree char *alias = os_short_path(path, &folder, err);
    if (!alias)
        return false;

    zsys_handler_set(NULL);
    const char *topic = args_operand(args, 0);
    zsock_t *tap = zsock_new(ZMQ_SUB);
    zsock_set_subscribe(tap, topic ? topic : "");
    zsock_connect(tap, "ipc://%s", alias);
    autofree view_t *view = xcalloc(1, sizeof *view);
    while (fflush(stdout) == 0) {
        autojson json_t *copy = receive(tap);
        // In ASCII, as JSON lets a guest's C1 controls stand, and terminals obey them.
        autofree char *line = copy && args_count(args, "json")
                                  ? json_dumps(copy, JSON_COMPACT | JSON_ENSURE_ASCII)
                                  : NULL;
        if (line)
            puts(line);
        else if (copy)
            print_line(view, copy, topic != NULL);
    }
    err_errno(err, "cannot write the output");
    zsock_destroy(&tap);
    return false;
}

const args_command_t monitor_command = {
    .name = "monitor",
    .operands = "[TOPIC]",
    .summary = "Show the messages that pass between the server's actors",
    .details = "Each line has the time (UTC), the trace that one outside request shares, the time\n"
               "since that trace began, sender, receiver and message. TOPIC keeps the exchanges\n"
               "whose request type begins with it. Secrets are redacted. Ctrl-C ends it.",
    .flags = ARGS_FLAGS({"json", 0, NULL, "Print each message whole, as one line of JSON"}),
    .examples = "shed-server monitor\nshed-server monitor --json shed_create",
    .run = run_monitor,
};
