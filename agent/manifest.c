#include "agent/manifest.h"

#include <string.h>
#include <sys/stat.h>

#include "base/file.h"
#include "base/text.h"
#include "base/yaml.h"
#include "proto/bus.h"

#define UNIT_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:_.@\\-"

enum {
    UNIT_LENGTH_MAX = 255,
    FILE_MAX = 64 * 1024,
};

// Leaves `*word` alone if the value is missing or blank.
static bool read_word(const yaml_value_t *value, char **word, err_t *err)
{
    autofree char *text = xstrdup("");
    if (!yaml_as_string(value, &text, err))
        return false;
    const char *trimmed = text_trim(text);
    if (*trimmed)
        str_set(word, trimmed);
    return true;
}

// systemctl would take anything else for a path, a pattern or an option.
static bool is_unit_name(const char *unit)
{
    return unit[0] != '-' && strlen(unit) <= UNIT_LENGTH_MAX &&
           strspn(unit, UNIT_CHARACTERS) == strlen(unit);
}

static bool read_one(const char *path, manifest_t *manifest, err_t *err)
{
    // Opening a FIFO would stall the whole agent.
    struct stat status;
    if (stat(path, &status) == 0 && (!S_ISREG(status.st_mode) || status.st_size > FILE_MAX))
        return err_set(err, "%s: must be a regular file of at most %zu KiB", path, FILE_MAX / KIB);
    autoyaml yaml_value_t *root = yaml_load(path, err);
    const yaml_value_t *namespace = yaml_get(root, "namespace");
    const yaml_value_t *unit = yaml_get(root, "systemd_unit");
    if (!root || !yaml_as_map(root, err) || !read_word(namespace, &manifest->namespace, err))
        return false;
    if (!manifest->namespace)
        return err_set(err, "%s: 'namespace' is required", path);
    err_t cause;
    if (!namespace_check(manifest->namespace, &cause))
        return yaml_fail(namespace, err, "%s", cause.text);
    return read_word(unit, &manifest->unit, err) &&
           (!manifest->unit || is_unit_name(manifest->unit) ||
            yaml_fail(unit, err, "must be the name of a unit, such as shed-ext-NAME.service"));
}

bool manifests_read(const char *folder, manifests_t *manifests, err_t *err)
{
    autostrv strv_t names = {0};
    if (!dir_list(folder, &names, err))
        return false;
    if (names.count > MANIFESTS_MAX)
        return err_set(err, "%s has more than the limit of %d files", folder, MANIFESTS_MAX);
    manifests->items = xcalloc(names.count + 1, sizeof *manifests->items);
    for (size_t i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        if (name[0] == '.' || !(str_ends(name, ".yaml") || str_ends(name, ".yml")))
            continue;
        manifest_t *manifest = &manifests->items[manifests->count++];
        autofree char *path = path_join(folder, name);
        err_t problem;
        if (!read_one(path, manifest, &problem))
            manifest->problem = xstrdup(problem.text);
        if (!manifest->namespace)
            manifest->namespace = xstrndup(name, (size_t)(strrchr(name, '.') - name));
    }
    return true;
}

const manifest_t *manifests_find(const manifests_t *manifests, const char *namespace)
{
    const manifest_t *found = NULL;
    for (size_t i = 0; i < manifests->count; i++)
        if (str_equal(manifests->items[i].namespace, namespace) && (!found || found->problem))
            found = &manifests->items[i];
    return found;
}

void manifests_free(manifests_t *manifests)
{
    for (size_t i = 0; i < manifests->count; i++) {
        free(manifests->items[i].namespace);
        free(manifests->items[i].unit);
        free(manifests->items[i].problem);
    }
    free(manifests->items);
    *manifests = (manifests_t){0};
}
