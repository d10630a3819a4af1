#include "actors/store/layout/pins.h"

#include "base/file.h"
#include "base/log.h"
#include "base/text.h"
#include "proto/oci.h"
#include "proto/record.h"

typedef struct {
    const char *noun, *record;
} kind_t;

// Sheds first: a snapshot is made from a shed, which outlasts the making.
static const kind_t kinds[] = {
    {"shed", "metadata.json"},
    {"snapshot", "snapshot.json"},
};

// Whether a folder without a record is only just being made, or is being deleted.
static bool is_in_passing(const char *folder)
{
    autostrv strv_t names = {0};
    return dir_list(folder, &names, &(err_t){0}) &&
           (names.count == 0 || strv_has(&names, ".creating") || strv_has(&names, ".deleting"));
}

static bool read_note(const char *folder, const char *name, sha256_t *pin)
{
    autofree char *path = path_join(folder, name);
    autofree char *text = file_tail(path, KIB);
    return oci_digest_parse(text_trim(text), pin);
}

// A create removes its mark only after it has written the record, so the mark is read first.
static bool read_pin(const kind_t *kind, const char *folder, sha256_t *pin, err_t *err)
{
    if (read_note(folder, ".creating", pin))
        return true;
    autofree char *path = path_join(folder, kind->record);
    autojson json_t *record = json_read_file(path, MIB, err);
    if (oci_digest_parse(json_get_string(record, "lower_digest"), pin) ||
        (!record && is_in_passing(folder)) || read_note(folder, RECORD_IMAGE_NOTE, pin))
        return true;
    return record && err_set(err, "%s has no valid lower_digest", path);
}

static bool read_kind(const char *parent, const kind_t *kind, const strv_t *skipped, bool strict,
                      json_t *pins, err_t *err)
{
    autostrv strv_t names = {0};
    if (!dir_list(parent, &names, err))
        return false;
    for (size_t i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        if (name[0] == '.' || strv_has_sorted(skipped, name))
            continue;
        autofree char *folder = path_join(parent, name);
        autofree char *who = xasprintf("%s '%s'", kind->noun, name);
        sha256_t pin = {""};
        if (!read_pin(kind, folder, &pin, err)) {
            err_set(err, "cannot tell which image %s needs: %s; mend or remove %s", who, err->text,
                    folder);
            if (strict)
                return false;
            log_warn("%s", err->text);
        } else if (pin.hex[0]) {
            oci_digest_t digest = oci_digest_format(&pin);
            json_put_string(pins, digest.text, who);
        }
    }
    return true;
}

bool pins_read(const server_config_t *config, const strv_t *skipped, bool strict, json_t **pins,
               err_t *err)
{
    *pins = json_object();
    return read_kind(config->instances_dir, &kinds[0], skipped, strict, *pins, err) &&
           read_kind(config->snapshots_dir, &kinds[1], NULL, strict, *pins, err);
}
