#include "proto/mounts.h"

#include <string.h>

#include "base/buf.h"
#include "base/text.h"
#include "proto/errors.h"

void mounts_add(mount_list_t *list, const host_mount_t *mount)
{
    list->items = xrealloc(list->items, list->count + 1, sizeof *list->items);
    list->items[list->count++] = (host_mount_t){
        .name = xstrdup(mount->name),
        .source = xstrdup(mount->source),
        .pinned = xstrdup(mount->pinned),
        .target = xstrdup(mount->target),
        .readonly = mount->readonly,
    };
}

void mounts_free(mount_list_t *list)
{
    for (size_t i = 0; i < list->count; i++) {
        free(list->items[i].name);
        free(list->items[i].source);
        free(list->items[i].pinned);
        free(list->items[i].target);
    }
    free(list->items);
    *list = (mount_list_t){0};
}

bool mounts_check_choice(const char *local_dir, bool has_add_dirs, bool has_repo, err_t *err)
{
    if (!str_empty(local_dir) && has_repo)
        return err_code(err, ERR_INVALID_LOCAL_DIR,
                        "local_dir and repo exclude each other; mount a checkout, or clone one");
    return !has_add_dirs || !str_empty(local_dir) ||
           err_code(err, ERR_INVALID_LOCAL_DIR,
                    "add_dirs needs local_dir; give the project's main directory there");
}

const char *mount_path_fault(const char *path)
{
    if (path[0] != '/')
        return "must be an absolute path";
    if (strlen(path) > MOUNT_PATH_MAX)
        return "must be at most 1024 bytes long";
    if (strchr(path, ','))
        return "must not contain a comma";
    autofree char *clean = text_clean(path, strlen(path), TEXT_ONE_LINE);
    return str_equal(clean, path) ? NULL : "must be UTF-8 without control characters";
}

char *mount_path_tidy(const char *path)
{
    autobuf buf_t tidy = {0};
    while (*(path += strspn(path, "/"))) {
        size_t length = strcspn(path, "/");
        if (length != 1 || *path != '.')
            buf_printf(&tidy, "/%.*s", (int)length, path);
        path += length;
    }
    return buf_len(&tidy) ? xstrndup(buf_data(&tidy), buf_len(&tidy)) : xstrdup("/");
}

bool mount_path_within(const char *path, const char *folder)
{
    size_t length = str_equal(folder, "/") ? 0 : strlen(folder);
    return strncmp(path, folder, length) == 0 && (path[length] == '/' || !path[length]);
}

static bool plan_one(const char *field, const char *path, mount_list_t *list, err_t *err)
{
    const char *fault = mount_path_fault(path);
    autofree char *shown = text_clean(path, text_fit(path, MOUNT_PATH_MAX), TEXT_ONE_LINE);
    if (fault)
        return err_code(err, ERR_INVALID_LOCAL_DIR, "%s '%s' %s", field, shown, fault);
    autofree char *source = mount_path_tidy(path);
    const char *base = strrchr(source, '/') + 1;
    if (!*base || *base == '.')
        return err_code(err, ERR_INVALID_LOCAL_DIR,
                        "%s '%s' must end in a name that does not begin with a dot, since it is "
                        "mounted under that name in " GUEST_HOME,
                        field, shown);
    autofree char *target = xasprintf(GUEST_HOME "/%s", base);
    for (size_t i = 0; i < list->count; i++)
        if (str_equal(list->items[i].target, target))
            return err_code(err, ERR_INVALID_LOCAL_DIR,
                            "'%s' and '%s' would both be mounted at %s; give one another name "
                            "with a symlink",
                            list->items[i].source, source, target);
    if (list->count == MOUNTS_MAX)
        return err_code(err, ERR_INVALID_LOCAL_DIR,
                        "a shed can mount at most %d directories; mount a parent of some",
                        MOUNTS_MAX);
    mounts_add(list, &(host_mount_t){.source = source, .target = target});
    return true;
}

bool mounts_plan(const char *local_dir, const char *const *add_dirs, mount_list_t *list, err_t *err)
{
    if (!str_empty(local_dir) && !plan_one("local_dir", local_dir, list, err))
        return false;
    for (; add_dirs && *add_dirs; add_dirs++)
        if (!plan_one("add_dirs entry", *add_dirs, list, err))
            return false;
    return true;
}

json_t *mounts_to_json(const mount_list_t *list, bool stored)
{
    json_t *array = json_array();
    for (size_t i = 0; i < list->count; i++) {
        const host_mount_t *mount = &list->items[i];
        json_t *item = json_object();
        json_put_string(item, "source", mount->source);
        json_put_string(item, "target", mount->target);
        json_object_set_new(item, "readonly", json_boolean(mount->readonly));
        json_put_string(item, "pinned", stored ? mount->pinned : NULL);
        json_array_append_new(array, item);
    }
    return array;
}

bool mounts_from_json(const json_t *array, mount_list_t *list, err_t *err)
{
    if (!json_is_array(array))
        return err_set(err, "is not a list");
    for (size_t i = 0; i < json_array_size(array); i++) {
        const json_t *item = json_array_get(array, i);
        const host_mount_t mount = {
            .source = (char *)json_get_string(item, "source"),
            .pinned = (char *)json_get_string(item, "pinned"),
            .target = (char *)json_get_string(item, "target"),
            .readonly = json_is_true(json_object_get(item, "readonly")),
        };
        if (!mount.source || mount.source[0] != '/' || !mount.target || mount.target[0] != '/')
            return err_set(err, "entry %zu lacks an absolute source or target", i + 1);
        mounts_add(list, &mount);
    }
    return true;
}

void mounts_add_variables(const json_t *shed, strv_t *env)
{
    const char *landing_dir = json_get_string(shed, "landing_dir");
    strv_addf(env, "SHED_NAME=%s", json_get_string(shed, "name"));
    strv_addf(env, "SHED_WORKSPACE=%s", str_empty(landing_dir) ? GUEST_HOME : landing_dir);
    const json_t *mounts = json_object_get(shed, "project_mounts");
    autostrv strv_t added = {0};
    for (size_t i = 1; i < json_array_size(mounts); i++)
        strv_add(&added, json_get_string(json_array_get(mounts, i), "target"));
    autofree char *joined = strv_join(&added, ":");
    if (added.count)
        strv_addf(env, "SHED_ADD_DIRS=%s", joined);
}
