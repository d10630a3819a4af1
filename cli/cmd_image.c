// The image command, and those of its commands that ask a server.
#include <ctype.h>
#include <string.h>

#include "base/buf.h"
#include "base/clock.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/consent.h"
#include "cli/image.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/table.h"
#include "proto/oci_ref.h"

#define TRANSFER_TIMEOUT_MS (180 * MINUTE_MS)
#define CHANGE_TIMEOUT_MS (10 * MINUTE_MS)

char *image_short_digest(const char *digest)
{
    return xasprintf("%.19s", digest ? digest : "");
}

static char *ref_path(const char *route, const char *name)
{
    autobuf buf_t path = {0};
    buf_printf(&path, "%s?ref=", route);
    for (const unsigned char *at = (const unsigned char *)name; *at; at++) {
        if (isascii(*at) && (isalnum(*at) || strchr("._-", *at)))
            buf_append(&path, at, 1);
        else
            buf_printf(&path, "%%%02X", *at);
    }
    return buf_take(&path);
}

static bool is_set(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

static void put_row(table_t *table, const json_t *image)
{
    const char *alias = json_get_string(image, "alias"), *name = json_get_string(image, "name");
    autofree char *digest = image_short_digest(json_get_string(image, "digest"));
    bool cached = is_set(image, "cached"), dangling = name && str_starts(name, OCI_DIGEST_PREFIX);
    if (alias && !str_equal(alias, name))
        table_cellf(table, "%s (%s)", name ? name : "", alias);
    else
        table_cell(table, dangling ? "<none>" : name);
    table_cell(table, digest);
    table_cell(table, json_get_string(image, "source"));
    table_cell(table, cached ? size_format(json_get_int(image, "size_bytes")).text : NULL);
    table_cell(table, is_set(image, "in_use") ? "yes" : "no");
    table_cell(table, !cached ? NULL : is_set(image, "boot_only") ? "boot-only" : "full");
    table_end_row(table);
}

static bool run_list(const args_t *args, err_t *err)
{
    const client_server_t *server = locate_server(args->context, err);
    autojson json_t *body = server ? api_get(server, "images", err) : NULL;
    if (!body)
        return false;
    const json_t *images = json_object_get(body, "images");
    autotable table_t table = {0};
    table_row(&table, STRINGS("IMAGE", "DIGEST", "SOURCE", "SIZE", "IN USE", "LAYERS"));
    for (size_t i = 0; i < json_array_size(images); i++)
        put_row(&table, json_array_get(images, i));
    if (out_is_json())
        out_json(body);
    else
        table_print(&table);
    return true;
}

json_t *image_inspect(cli_t *cli, const char *name, err_t *err)
{
    const client_server_t *server = locate_server(cli, err);
    autofree char *path = ref_path("images/inspect", name);
    return server ? api_get(server, path, err) : NULL;
}

static void print_fact(const char *label, const json_t *object, const char *key)
{
    const json_t *value = json_object_get(object, key);
    if (json_is_string(value))
        out_line("%-14s%s", label, json_string_value(value));
    else if (json_is_integer(value))
        out_line("%-14s%s", label, size_format(json_integer_value(value)).text);
    else if (json_is_boolean(value))
        out_line("%-14s%s", label, json_is_true(value) ? "yes" : "no");
    else if (json_is_array(value))
        out_line("%-14s%zu", label, json_array_size(value));
}

static bool run_inspect(const args_t *args, err_t *err)
{
    static const char *const facts[][3] = {
        {"Name:", "image", "name"},
        {"Alias:", "image", "alias"},
        {"Digest:", "image", "digest"},
        {"Source:", "image", "source"},
        {"Pulled from:", "manifest", "source_ref"},
        {"Architecture:", "manifest", "arch"},
        {"Created:", "manifest", "created_at"},
        {"Size:", "image", "size_bytes"},
        {"Layers:", "manifest", "layers"},
        {"Boot only:", "image", "boot_only"},
        {"Kernel:", "manifest", "kernel_digest"},
        {"Initrd:", "manifest", "initrd_digest"},
        {"In use:", "image", "in_use"},
        {"Path:", "image", "path"},
    };
    autojson json_t *body = image_inspect(args->context, args_operand(args, 0), err);
    if (body && out_is_json())
        out_json(body);
    for (size_t i = 0; body && i < ARRAY_LEN(facts); i++)
        print_fact(facts[i][0], json_object_get(body, facts[i][1]), facts[i][2]);
    return body;
}

static bool run_tag(const args_t *args, err_t *err)
{
    const char *source = args_operand(args, 0), *target = args_operand(args, 1);
    const client_server_t *server =
        oci_tag_check(target, err) ? locate_server(args->context, err) : NULL;
    autojson json_t *body = json_object();
    json_put_string(body, "source", source);
    json_put_string(body, "target", target);
    const api_request_t request = {"POST", "images/tag", body, .timeout_ms = CHANGE_TIMEOUT_MS};
    autojson json_t *answer = server ? api_call(server, &request, err) : NULL;
    if (answer)
        out_changed(&(change_t){"tagged", target, server->name, body}, "Tagged %s as '%s'", source,
                    target);
    return answer;
}

static bool run_pull(const args_t *args, err_t *err)
{
    oci_ref_t ref;
    if (!oci_ref_parse(args_operand(args, 0), &ref, err))
        return false;
    const char *given = args_value(args, "tag");
    autofree char *tag = str_empty(given) ? oci_ref_default_tag(&ref) : xstrdup(given);
    autojson json_t *body = json_pack("{ss}", "docker_ref", args_operand(args, 0));
    json_put_string(body, "tag", tag);
    json_put_string(body, "platform", args_value(args, "platform"));
    if (args_count(args, "with-layers"))
        json_object_set_new(body, "with_layers", json_true());
    const api_request_t request = {"POST", "images/pull?progress=blob", body,
                                   .timeout_ms = TRANSFER_TIMEOUT_MS,
                                   .if_abandoned = "The server gives up the pull."};
    const client_server_t *server = locate_server(args->context, err);
    autojson json_t *answer = server ? api_call(server, &request, err) : NULL;
    autofree char *digest = image_short_digest(json_get_string(answer, "digest"));
    if (answer && out_is_json())
        out_json(answer);
    else if (answer)
        out_changed(&(change_t){0}, "Pulled %s as '%s' (%s)", ref.text, tag, digest);
    return answer;
}

static json_t *push_local(const args_t *args, err_t *err)
{
    autostore local_store_t store = {0};
    if (!image_store_find(args, args_operand(args, 0), &store, err))
        return NULL;
    return image_store_run(&store, STRINGS("push", "--", store.image, args_operand(args, 1)), 0,
                           err);
}

static bool run_push(const args_t *args, err_t *err)
{
    cli_t *cli = args->context;
    const char *source = args_operand(args, 0), *destination = args_operand(args, 1);
    bool local = args_count(args, "local") || (cli->config_path && !cli->server_name);
    const client_server_t *server = local ? NULL : locate_server(cli, err);
    autojson json_t *body = json_object();
    json_put_string(body, "source", source);
    json_put_string(body, "destination", destination);
    const api_request_t request = {"POST", "images/push?progress=blob", body,
                                   .timeout_ms = TRANSFER_TIMEOUT_MS,
                                   .if_abandoned = "The server gives up the push."};
    autojson json_t *answer = local    ? push_local(args, err)
                              : server ? api_call(server, &request, err)
                                       : NULL;
    if (answer)
        out_changed(&(change_t){"pushed", source, server ? server->name : NULL, body},
                    "Pushed %s to %s", source, destination);
    return answer;
}

static bool run_remove(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    if (!consent_possible(args, err))
        return false;
    const client_server_t *server = locate_server(args->context, err);
    if (!server)
        return false;
    if (!consent_given(args, "Delete image '%s' on %s?", name, server->name))
        return true;
    autofree char *path = ref_path("images", name);
    autojson json_t *answer =
        api_call(server, &(api_request_t){"DELETE", path, .timeout_ms = CHANGE_TIMEOUT_MS}, err);
    if (answer)
        out_changed(&(change_t){"deleted", name, server->name, NULL},
                    "Deleted image '%s'; 'shed image prune' frees its space", name);
    return answer;
}

static const args_command_t ls_command = {
    .name = "ls",
    .alias = "list",
    .summary = "List a server's images",
    .examples = "shed image ls",
    .run = run_list,
};

static const args_command_t inspect_command = {
    .name = "inspect",
    .operands = "IMAGE",
    .summary = "Show an image's details",
    .examples = "shed image inspect base\nshed image inspect sha256:3f1a --json",
    .run = run_inspect,
};

static const args_command_t tag_command = {
    .name = "tag",
    .operands = "IMAGE TAG",
    .summary = "Give an image another name",
    .examples = "shed image tag debian stable",
    .run = run_tag,
};

static const args_command_t pull_command = {
    .name = "pull",
    .operands = "REF",
    .summary = "Have the server fetch an image from a registry",
    .details = "The server uses the 'docker login' of the user that runs it.",
    .flags = ARGS_FLAGS({"tag", 't', "TAG", "Name for it (default: the last part of REF)"},
                        {"platform", 0, "PLATFORM", "Such as linux/arm64 (default: the server's)"},
                        {"with-layers", 0, NULL, "Fetch the layers even if it boots without"}),
    .examples = "shed image pull debian:12\nshed image pull ghcr.io/acme/dev:v3 --tag dev",
    .run = run_pull,
};

static const args_command_t push_command = {
    .name = "push",
    .operands = "IMAGE REF",
    .summary = "Send an image to a registry",
    .flags = ARGS_FLAGS({"local", 0, NULL, "From this machine's store, with your own logins"}),
    .examples = "shed image push dev ghcr.io/acme/dev:v4",
    .run = run_push,
};

static const args_command_t rm_command = {
    .name = "rm",
    .alias = "delete",
    .operands = "IMAGE",
    .summary = "Remove an image's name; sheds made from it keep working",
    .flags = ARGS_FLAGS({"force", 'f', NULL, "Do not ask"}),
    .examples = "shed image rm debian",
    .run = run_remove,
};

const args_command_t image_command = {
    .name = "image",
    .summary = "Pull, build and manage the images that sheds are made from",
    .commands = ARGS_COMMANDS(&ls_command, &inspect_command, &pull_command, &push_command,
                              &tag_command, &rm_command, &image_prune_command, &image_build_command,
                              &image_history_command, &image_save_command, &image_load_command),
    .examples = "shed image pull debian:12\nshed create demo --image debian",
};
