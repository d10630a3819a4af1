// `shed-server pull-images`, which works whether or not the server runs.
#include <stdio.h>
#include <string.h>

#include "actors/backends.h"
#include "actors/commands.h"
#include "actors/store/layout/labels.h"
#include "actors/store/layout/layout.h"
#include "base/text.h"
#include "proto/oci_tool.h"

static void on_progress(UNUSED void *context, const json_t *event)
{
    const char *message = json_get_string(event, "message");
    autofree char *line = message ? text_clean(message, strlen(message), TEXT_ONE_LINE) : NULL;
    if (line)
        printf("  %s\n", line);
    fflush(stdout);
}

static bool pull(const server_config_t *config, const backend_config_t *block, const char *image,
                 err_t *err)
{
    const char *root = config->images_dir;
    autolabel label_t label = {0};
    if (str_equal(image, "base") || str_starts(image, OCI_DIGEST_PREFIX) ||
        label_read_tag(root, image, &label, err)) {
        printf("%s: not from a registry, so there is nothing to pull\n", image);
        return true;
    }
    autofree char *concurrency = xasprintf("--concurrency=%d", block->pull_concurrency);
    const oci_tool_t tool = {.store = root,
                             .arguments = STRINGS("pull", concurrency, "--", image),
                             .on_progress = on_progress};
    autojson json_t *result = oci_tool_run(&tool, err);
    if (result)
        printf("%s: %s\n", image, json_get_string(result, "digest"));
    return result;
}

static bool choose(const backend_config_t *block, const char *variant, strv_t *images, err_t *err)
{
    const strv_t *aliases = &block->image_aliases;
    autostrv strv_t names = {0};
    if (!variant)
        strv_add(images, backend_config_image(block, block->default_image));
    for (size_t i = 0; i < aliases->count; i += 2) {
        strv_add(&names, aliases->items[i]);
        if ((!variant || str_equal(variant, aliases->items[i])) &&
            !strv_has(images, aliases->items[i + 1]))
            strv_add(images, aliases->items[i + 1]);
    }
    autofree char *list = strv_join(&names, ", ");
    return images->count || err_set(err, "%s.image_aliases has no '%s'; it has: %s", block->name,
                                    variant, names.count ? list : "none");
}

static bool run_pull_images(const args_t *args, err_t *err)
{
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    backends_t backends;
    if (!config || !backends_choose(config, &backends, err))
        return false;
    const backend_config_t *block = server_config_default_backend(config);
    autostrv strv_t images = {0};
    if (!choose(block, args_value(args, "variant"), &images, err))
        return false;
    size_t failed = 0;
    for (size_t i = 0; i < images.count; i++) {
        if (!pull(config, block, images.items[i], err)) {
            autofree char *line = text_clean(err->text, strlen(err->text), TEXT_ONE_LINE);
            fprintf(stderr, "%s\n", line);
            failed++;
        }
    }
    return !failed || err_set(err, "%zu of %zu images could not be pulled", failed, images.count);
}

const args_command_t pull_images_command = {
    .name = "pull-images",
    .summary = "Pull the default image and every alias, so that no create has to wait",
    .flags = ARGS_FLAGS({"variant", 0, "ALIAS", "Pull only this alias"}),
    .examples = "shed-server pull-images\nshed-server pull-images --variant node",
    .run = run_pull_images,
};
