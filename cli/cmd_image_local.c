// The image commands that work on this machine's store, with or without a server.
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/store/layout/catalog.h"
#include "base/file.h"
#include "base/units.h"
#include "cli/image.h"
#include "cli/output.h"
#include "cli/progress.h"
#include "cli/table.h"

#define LOCAL_NOTE                                                                                 \
    "It works on the store of this machine's server, so run it as the user that runs\n"            \
    "that. --config names its server.yaml."

bool image_store_find(const args_t *args, const char *name, local_store_t *store, err_t *err)
{
    const cli_t *cli = args->context;
    if (cli->server_name)
        return err_set(err, "this command works on this machine's store, so it takes no --server; "
                            "to reach another server, go through a registry");
    server_config_t *config = server_config_load(cli->config_path, err);
    if (!config)
        return false;
    store->root = xstrdup(config->images_dir);
    store->image = name ? xstrdup(server_config_image(config, name)) : NULL;
    server_config_destroy(&config);
    // `shed image ls` asks a server, and so may well list the image.
    return !name || path_exists(store->root) ||
           err_set(err,
                   "image '%.200s' not found, as there is no store in %s; run this on the "
                   "server's machine, as its user, and name its server.yaml with --config",
                   name, store->root);
}

void image_store_free(local_store_t *store)
{
    free_at(&store->root);
    free_at(&store->image);
}

static void on_progress(UNUSED void *context, const json_t *event)
{
    progress_event(event);
}

json_t *image_store_run(const local_store_t *store, const char *const *arguments, int archive,
                        err_t *err)
{
    const oci_tool_t tool = {store->root, arguments, archive, .on_progress = on_progress,
                             .cancelled = progress_cancelled};
    progress_begin();
    json_t *result = oci_tool_run(&tool, err);
    progress_end();
    return result;
}

static json_t *read_layers(const args_t *args, err_t *err)
{
    cli_t *cli = args->context;
    if (cli->server_name) {
        autojson json_t *body = image_inspect(cli, args_operand(args, 0), err);
        json_t *layers = json_object_get(json_object_get(body, "manifest"), "layers");
        return !body ? NULL : json_is_array(layers) ? json_incref(layers) : json_array();
    }
    autostore local_store_t store = {0};
    autoimage image_t image = {0};
    if (!image_store_find(args, args_operand(args, 0), &store, err) ||
        !catalog_find(store.root, store.image, &image, err))
        return NULL;
    autojson json_t *manifest = catalog_describe(store.root, &image);
    return json_incref(json_object_get(manifest, "layers"));
}

static bool run_history(const args_t *args, err_t *err)
{
    autojson json_t *layers = read_layers(args, err);
    if (!layers)
        return false;
    autotable table_t table = {0};
    table_row(&table, STRINGS("LAYER", "DIGEST", "SIZE", "CREATED", "CREATED BY"));
    for (size_t i = 0; i < json_array_size(layers); i++) {
        const json_t *layer = json_array_get(layers, i);
        autofree char *digest = image_short_digest(json_get_string(layer, "digest"));
        autofree char *created = table_date(json_get_string(layer, "created"));
        table_cellf(&table, "%zu", i + 1);
        table_cell(&table, digest);
        table_cell(&table, size_format(json_get_int(layer, "size")).text);
        table_cell(&table, created);
        table_cell(&table, json_get_string(layer, "created_by"));
        table_end_row(&table);
    }
    if (out_is_json())
        out_json(layers);
    else if (json_array_size(layers) > 0)
        table_print(&table);
    else
        out_line("Image '%s' has no layers.", args_operand(args, 0));
    return true;
}

static bool save_to(const local_store_t *store, int file, err_t *err)
{
    autojson json_t *result =
        image_store_run(store, STRINGS("save", "--", store->image), file, err);
    return result;
}

// A file is replaced only by a whole archive. A device or a pipe is written to as it is.
static bool save_as(const local_store_t *store, const char *path, err_t *err)
{
    struct stat status;
    bool special = lstat(path, &status) == 0 && !S_ISREG(status.st_mode);
    autofree char *draft = xasprintf("%s.%d.tmp", path, (int)getpid());
    autoclose int file = special ? open(path, O_WRONLY | O_TRUNC | O_CLOEXEC)
                                 : open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    if (file < 0)
        return err_errno(err, "cannot write %s", path);
    if (special)
        return save_to(store, file, err);
    if (save_to(store, file, err) && file_sync(draft, err) && file_rename(draft, path, err))
        return true;
    unlink(draft);
    return false;
}

static bool run_save(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0), *path = args_value(args, "output");
    autostore local_store_t store = {0};
    if (str_empty(path))
        return err_set(err, "say where to with --output FILE, or --output - for standard output");
    if (!image_store_find(args, name, &store, err))
        return false;
    if (str_equal(path, "-") && isatty(STDOUT_FILENO))
        return err_set(err, "an archive is not for a terminal; redirect it, or name a file");
    if (str_equal(path, "-"))
        return save_to(&store, STDOUT_FILENO, err);
    if (!save_as(&store, path, err))
        return false;
    out_changed(&(change_t){.action = "saved", .name = name}, "Saved %s to %s", name, path);
    return true;
}

static bool run_load(const args_t *args, err_t *err)
{
    const char *path = args_value(args, "input");
    autostore local_store_t store = {0};
    if (str_empty(path))
        return err_set(err, "say where from with --input FILE, or --input - for standard input");
    autoclose int file = str_equal(path, "-") ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 3)
                                              : open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return err_errno(err, "cannot read %s", path);
    if (isatty(file))
        return err_set(err, "an archive does not come from a terminal; pipe it in, or name a file");
    autostrv strv_t arguments = {0};
    strv_add(&arguments, "load");
    oci_tool_flag(&arguments, "tag", args_value(args, "tag"));
    autojson json_t *result = image_store_find(args, NULL, &store, err)
                                  ? image_store_run(&store, strv_view(&arguments), file, err)
                                  : NULL;
    const json_t *added = json_object_get(result, "added");
    if (result && out_is_json())
        out_json(result);
    for (size_t i = 0; !out_is_json() && i < json_array_size(added); i++)
        out_changed(&(change_t){0}, "Loaded %s into %s",
                    json_string_value(json_array_get(added, i)), store.root);
    return result;
}

const args_command_t image_history_command = {
    .name = "history",
    .operands = "IMAGE",
    .summary = "List an image's layers and the steps that made them",
    .details = "With --server it asks that server.\n" LOCAL_NOTE,
    .examples = "shed image history debian",
    .run = run_history,
};

const args_command_t image_save_command = {
    .name = "save",
    .operands = "IMAGE",
    .summary = "Write an image to an OCI archive",
    .details = LOCAL_NOTE,
    .flags = ARGS_FLAGS({"output", 'o', "FILE", "The archive; - for standard output"}),
    .examples = "shed image save base -o base.tar",
    .run = run_save,
};

const args_command_t image_load_command = {
    .name = "load",
    .summary = "Add the images of an OCI archive",
    .details = LOCAL_NOTE,
    .flags = ARGS_FLAGS({"input", 'i', "FILE", "The archive; - for standard input"},
                        {"tag", 't', "TAG", "Name for its image (default: the archive's)"}),
    .examples = "shed image load -i base.tar\ndocker save dev | shed image load -i -",
    .run = run_load,
};
