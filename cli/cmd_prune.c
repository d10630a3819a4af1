// `shed system prune` and `shed image prune`: show what would go, ask, and remove it.
#include <inttypes.h>

#include "base/buf.h"
#include "base/units.h"
#include "cli/cmd_system.h"
#include "cli/commands.h"
#include "cli/consent.h"
#include "cli/fanout.h"
#include "cli/image.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/patience.h"
#include "cli/table.h"
#include "cli/tunnel_state.h"
#include "proto/names.h"

#define LOG_TAIL_MAX ((int64_t)(64 * MIB))

// Both reports must hold the list `key`, as anything else would pass for "nothing to prune".
static void post(api_answer_t *answer, const char *path, const char *key)
{
    json_release(&answer->body);
    api_request_t request = {"POST", path, .timeout_ms = DISK_TIMEOUT_MS};
    answer->body = api_call(answer->server, &request, &answer->err);
    api_expect_list(answer, key);
}

static bool check_can_ask(const args_t *args, err_t *err)
{
    return args_count(args, "dry-run") || consent_possible(args, err);
}

static char *list_tags(const json_t *image)
{
    autostrv strv_t names = {0};
    const json_t *tags = json_object_get(image, "tags");
    for (size_t i = 0; i < json_array_size(tags); i++)
        if (json_is_string(json_array_get(tags, i)))
            strv_add(&names, json_string_value(json_array_get(tags, i)));
    if (!names.count && json_get_string(image, "tag"))
        strv_add(&names, json_get_string(image, "tag"));
    return strv_join(&names, ", ");
}

static int64_t freed_by(const json_t *item)
{
    const json_t *freed = json_object_get(item, "freed");
    return freed ? json_get_int(freed, "physical_bytes") : json_get_int(item, "size_bytes");
}

static const char *name_of(const json_t *item)
{
    const char *name = json_get_string(item, "name"), *path = json_get_string(item, "path");
    return name ? name : path ? path : "-";
}

static void print_items(const json_t *items)
{
    autotable table_t table = {0};
    table_row(&table, STRINGS("KIND", "NAME", "ACTION", "FREED", "DETAIL"));
    for (size_t i = 0; i < json_array_size(items); i++) {
        const json_t *item = json_array_get(items, i);
        autofree char *tags = list_tags(item);
        table_cell(&table, json_get_string(item, "kind"));
        table_cell(&table, name_of(item));
        table_cell(&table, json_get_string(item, "action"));
        table_cell(&table, size_format(freed_by(item)).text);
        if (*tags)
            table_cellf(&table, "tags: %s", tags);
        else
            table_cell(&table, json_get_string(item, "reason"));
        table_end_row(&table);
    }
    table_print(&table);
}

static void print_skipped(const json_t *skipped)
{
    if (!out_verbosity() && json_array_size(skipped))
        out_line("Kept: %zu more; --verbose says why.", json_array_size(skipped));
    for (size_t i = 0; out_verbosity() && i < json_array_size(skipped); i++) {
        const json_t *entry = json_array_get(skipped, i);
        const char *reason = json_get_string(entry, "reason");
        out_line("Kept %s: %s", name_of(entry), reason ? reason : "-");
    }
}

static size_t count_items(const api_answer_t *answer)
{
    return json_array_size(json_object_get(answer->body, "items"));
}

static void print_report(const api_answer_t *answer, bool dry_run)
{
    const char *server = answer->server->name;
    quantity_t freed = size_format(freed_by(json_object_get(answer->body, "totals")));
    if (count_items(answer) == 0) {
        out_line("Nothing to prune on %s.", server);
    } else {
        out_line("%s %s on %s:", dry_run ? "Pruning would free" : "✓ Freed", freed.text, server);
        print_items(json_object_get(answer->body, "items"));
    }
    print_skipped(json_object_get(answer->body, "skipped"));
}

// Fails if the one server that was meant did, or if any could remove only a part.
static bool report(const args_t *args, const api_survey_t *survey, bool dry_run, err_t *err)
{
    bool all = args_count(args, "all"), whole = true;
    if (!all && !survey->answers[0].body)
        return err_set(err, "%s", survey->answers[0].err.text);
    autojson json_t *everything = system_survey_to_json(survey, "report");
    if (out_is_json())
        out_json(all ? everything : survey->answers[0].body);
    for (const api_answer_t *each = survey->answers; each < survey->answers + survey->count;
         each++) {
        if (!out_is_json() && each->body)
            print_report(each, dry_run);
        else if (!out_is_json())
            out_warn("%s", each->err.text);
        const json_t *notes = json_object_get(each->body, "notes");
        for (size_t i = 0; i < json_array_size(notes); i++) {
            const char *note = json_string_value(json_array_get(notes, i));
            if (note && str_starts(note, "partial failure")) {
                out_warn("%s: %s", each->server->name, note);
                whole = false;
            }
        }
    }
    return whole || err_set(err, "not everything could be pruned");
}

static bool write_query(const args_t *args, buf_t *path, err_t *err)
{
    const char *until = args_value(args, "until"), *tail = args_value(args, "log-tail-bytes");
    int64_t until_ms = 0, tail_bytes = 0;
    if (until && !duration_parse(until, &until_ms))
        return err_set(err, "--until must be a duration such as 72h, or 0s for any age, not '%s'",
                       until);
    if (tail && (!size_parse(tail, &tail_bytes) || tail_bytes > LOG_TAIL_MAX))
        return err_set(err, "--log-tail-bytes must be a size of at most 64M, not '%s'", tail);
    buf_printf(path, "system/prune?log_tail_bytes=%" PRId64, tail_bytes);
    if (until)
        buf_printf(path, "&until=%s", duration_format(until_ms).text);
    for (const char *const *scope = STRINGS("images", "instances", "logs", "orphans"); *scope;
         scope++)
        if (args_count(args, *scope))
            buf_printf(path, "&scope=%s", *scope);
    return true;
}

static void list_sheds(const json_t *body, strv_t *names)
{
    const json_t *items = json_object_get(body, "items");
    for (size_t i = 0; i < json_array_size(items); i++) {
        const json_t *item = json_array_get(items, i);
        if (str_equal(json_get_string(item, "kind"), "instance") &&
            name_check_shed(json_get_string(item, "name"), &(err_t){0}))
            strv_add(names, json_get_string(item, "name"));
    }
}

// After a preview, no shed goes that it did not show, however long the answer took.
static void prune_servers(cli_t *cli, api_survey_t *survey, const char *query, bool previewed)
{
    autostrv strv_t paths = {0};
    for (size_t i = 0; i < survey->count; i++) {
        autostrv strv_t shown = {0};
        list_sheds(survey->answers[i].body, &shown);
        autofree char *names = strv_join(&shown, "&only=");
        if (previewed && !count_items(&survey->answers[i]))
            strv_add(&paths, "");
        else
            strv_addf(&paths, "%s%s%s", query, previewed ? "&only=" : "", names);
    }
    fanout_run(survey, &paths);
    for (api_answer_t *each = survey->answers; each < survey->answers + survey->count; each++) {
        api_expect_list(each, "items");
        autostrv strv_t gone = {0};
        list_sheds(each->body, &gone);
        for (size_t i = 0; i < gone.count; i++) {
            tunnel_state_release(each->server->name, gone.items[i]);
            locate_remember(cli, each->server, gone.items[i], NULL);
        }
    }
}

static bool run_system_prune(const args_t *args, err_t *err)
{
    autobuf buf_t query = {0};
    autosurvey api_survey_t survey = {.method = "POST", .timeout_ms = DISK_TIMEOUT_MS};
    if (!check_can_ask(args, err) || !write_query(args, &query, err) ||
        !system_choose_servers(args, &survey, err))
        return false;
    bool dry_run = args_count(args, "dry-run"), previewed = dry_run || !args_count(args, "force");
    if (previewed) {
        autofree char *path = xasprintf("%s&dry_run=true", buf_data(&query));
        size_t items = 0;
        fanout_run_all(&survey, path);
        for (size_t i = 0; i < survey.count; i++) {
            api_expect_list(&survey.answers[i], "items");
            items += count_items(&survey.answers[i]);
        }
        bool reported = report(args, &survey, true, err);
        if (!reported || dry_run || items == 0)
            return reported;
        if (!consent_given(args, "Prune all this? A shed goes with every file in it."))
            return true;
    }
    prune_servers(args->context, &survey, buf_data(&query), previewed);
    return report(args, &survey, false, err);
}

const args_command_t system_prune_command = {
    .name = "prune",
    .summary = "Delete old stopped sheds, unused images and leftover files",
    .details = "Without any of the four scopes it takes --images, --instances and --orphans.\n"
               "Running sheds and snapshots are never pruned.",
    .flags =
        ARGS_FLAGS({"images", 0, NULL, "Images that no shed, snapshot or config needs"},
                   {"instances", 0, NULL, "Stopped sheds, with every file in them"},
                   {"orphans", 0, NULL, "Files left by interrupted work"},
                   {"logs", 0, NULL, "Shorten console logs"},
                   {"until", 0, "DURATION", "Keep sheds used this recently (default 72h)"},
                   {"log-tail-bytes", 0, "SIZE", "How much of a log to keep (default 5M)"},
                   {"dry-run", 0, NULL, "Only show what would go"},
                   {"force", 0, NULL, "Do not ask first"}, {"all", 0, NULL, "On every server"}),
    .examples = "shed system prune --dry-run\n"
                "shed system prune --instances --until 720h",
    .run = run_system_prune,
};

// Shows a list of images, and returns how many there are.
static size_t print_images(const api_answer_t *answer, const char *verb)
{
    const json_t *images = json_object_get(answer->body, "deleted");
    if (out_is_json()) {
        out_json(answer->body);
        return json_array_size(images);
    }
    autotable table_t table = {0};
    table_row(&table, STRINGS("IMAGE", "DIGEST", "TAGS", "FREED"));
    int64_t freed = 0;
    for (size_t i = 0; i < json_array_size(images); i++) {
        const json_t *image = json_array_get(images, i);
        const char *digest = json_get_string(image, "digest");
        autofree char *tags = list_tags(image);
        autofree char *brief = image_short_digest(digest);
        table_cell(&table, name_of(image));
        table_cell(&table, out_verbosity() ? digest : brief);
        table_cell(&table, tags);
        table_cell(&table, size_format(freed_by(image)).text);
        table_end_row(&table);
        freed += freed_by(image);
    }
    if (json_array_size(images) == 0) {
        out_line("No unused images on %s.", answer->server->name);
        return 0;
    }
    out_line("%s %s on %s:", verb, size_format(freed).text, answer->server->name);
    table_print(&table);
    return json_array_size(images);
}

static bool run_image_prune(const args_t *args, err_t *err)
{
    autosurvey api_survey_t survey = {0};
    if (!check_can_ask(args, err) || !locate_servers(args->context, false, &survey, err))
        return false;
    api_answer_t *answer = survey.answers;
    if (args_count(args, "dry-run") || !args_count(args, "force")) {
        post(answer, "images/prune?dry_run=true", "deleted");
        if (!answer->body)
            return err_set(err, "%s", answer->err.text);
        if (print_images(answer, "Pruning would free") == 0 || args_count(args, "dry-run"))
            return true;
        if (!consent_given(args, "Delete these images, and their tags?"))
            return true;
    }
    post(answer, "images/prune", "deleted");
    if (!answer->body)
        return err_set(err, "%s", answer->err.text);
    print_images(answer, "✓ Freed");
    return true;
}

const args_command_t image_prune_command = {
    .name = "prune",
    .summary = "Delete the images that nothing uses",
    .details = "Sheds, snapshots and the server's config keep an image. A tag does not.",
    .flags = ARGS_FLAGS({"dry-run", 0, NULL, "Only show what would go"},
                        {"force", 0, NULL, "Do not ask first"}),
    .examples = "shed image prune --dry-run",
    .run = run_image_prune,
};
