#include "actors/store/layout/labels.h"

#include <string.h>

#include "actors/store/layout/layout.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "proto/oci_ref.h"

#define SUFFIX ".json"

enum {
    BARE_DIGITS_MIN = 12 // of a digest without "sha256:"; a shorter word may be a repository
};

void label_free(label_t *label)
{
    free(label->tag);
    free(label->ref);
    free(label->origin);
    *label = (label_t){0};
}

void labels_free(labels_t *labels)
{
    for (size_t i = 0; i < labels->count; i++)
        label_free(&labels->items[i]);
    free(labels->items);
    *labels = (labels_t){0};
}

static char *label_path(const char *root, const char *tag, const char *ref)
{
    if (tag)
        return xasprintf("%s/tags/%s" SUFFIX, root, tag);
    sha256_t sum = sha256_bytes(ref, strlen(ref));
    return xasprintf("%s/refs/%s" SUFFIX, root, sum.hex);
}

static bool read_label(const char *path, const char *tag, label_t *label, err_t *err)
{
    label_free(label);
    if (!path_exists(path))
        return err_code(err, ERR_UNKNOWN_IMAGE, "there is no %s", path);
    autojson json_t *record = json_read_file(path, OCI_DOCUMENT_MAX, err);
    if (!record)
        return false;
    label->tag = xstrdup(tag);
    label->ref = xstrdup(json_get_string(record, "ref"));
    label->origin = xstrdup(json_get_string(record, "origin"));
    return (oci_digest_parse(json_get_string(record, "digest"), &label->manifest) &&
            (tag || label->ref)) ||
           err_set(err, "%s names no digest; remove it", path);
}

bool label_read_tag(const char *root, const char *tag, label_t *label, err_t *err)
{
    if (!oci_tag_valid(tag))
        return err_code(err, ERR_UNKNOWN_IMAGE, "that is not a tag");
    autofree char *path = label_path(root, tag, "");
    return read_label(path, tag, label, err);
}

bool label_read_ref(const char *root, const char *ref, label_t *label, err_t *err)
{
    oci_ref_t parsed;
    if (!oci_ref_parse(ref, &parsed, err))
        return err_code(err, ERR_UNKNOWN_IMAGE, "%s", err->text);
    autofree char *path = label_path(root, NULL, parsed.text);
    return read_label(path, NULL, label, err);
}

static void list_folder(const char *root, const char *kind, labels_t *labels)
{
    err_t err;
    autofree char *folder = path_join(root, kind);
    autostrv strv_t files = {0};
    if (!dir_list(folder, &files, &err))
        log_warn("%s", err.text);
    labels->items = xrealloc(labels->items, labels->count + files.count + 1, sizeof(label_t));
    for (size_t i = 0; i < files.count; i++) {
        if (!str_ends(files.items[i], SUFFIX))
            continue;
        autofree char *path = path_join(folder, files.items[i]);
        autofree char *stem = xstrndup(files.items[i], strlen(files.items[i]) - strlen(SUFFIX));
        label_t label = {0};
        if (read_label(path, str_equal(kind, "tags") ? stem : NULL, &label, &err)) {
            labels->items[labels->count++] = label;
        } else {
            log_warn("%s", err.text);
            label_free(&label);
        }
    }
}

labels_t labels_list(const char *root)
{
    labels_t labels = {0};
    list_folder(root, "tags", &labels);
    list_folder(root, "refs", &labels);
    return labels;
}

static bool resolve_digits(const char *root, const char *digits, label_t *label, err_t *err)
{
    label_free(label);
    if (sha256_parse(digits, &label->manifest))
        return true;
    autostrv strv_t all = {0};
    if (!layout_list_images(root, &all, err))
        return false;
    size_t found = 0;
    for (size_t i = 0; *digits && i < all.count; i++)
        found += str_starts(all.items[i], digits) && sha256_parse(all.items[i], &label->manifest);
    if (found > 1)
        return err_code(err, ERR_INVALID_REQUEST,
                        "%zu images have a digest that begins with %s; give more of it", found,
                        digits);
    return found || err_code(err, ERR_UNKNOWN_IMAGE, "no image has such a digest");
}

bool label_resolve(const char *root, const char *name, label_t *label, err_t *err)
{
    if (str_starts(name, OCI_DIGEST_PREFIX))
        return resolve_digits(root, name + strlen(OCI_DIGEST_PREFIX), label, err);
    if (label_read_tag(root, name, label, err))
        return true;
    if (err->code == ERR_UNKNOWN_IMAGE && label_read_ref(root, name, label, err))
        return true;
    return err->code == ERR_UNKNOWN_IMAGE && strlen(name) >= BARE_DIGITS_MIN &&
           resolve_digits(root, name, label, err);
}

bool label_write(const char *root, const label_t *label, err_t *err)
{
    oci_digest_t digest = oci_digest_format(&label->manifest);
    timestamp_t now = timestamp_format(clock_wall_us());
    autojson json_t *record = json_pack("{ss}", "digest", digest.text);
    json_put_string(record, "updated_at", label->tag ? now.text : NULL);
    json_put_string(record, "ref", label->ref);
    json_put_string(record, "origin", label->origin);
    autofree char *path = label_path(root, label->tag, label->ref);
    autofree char *folder = path_parent(path);
    return dir_make(folder, err) && json_write_file(path, record, err);
}

bool label_remove(const char *root, const label_t *label, err_t *err)
{
    autofree char *path = label_path(root, label->tag, label->ref);
    autofree char *folder = path_parent(path);
    return tree_remove(path, err) && file_sync(folder, err);
}
