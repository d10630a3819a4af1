#include "proto/record.h"

#include <inttypes.h>

#include "proto/names.h"

typedef enum {
    TEXT,
    NUMBER,
    FLAG,
    MOUNTS,
} kind_t;

typedef struct {
    const char *key;
    const char *api_key; // NULL if the API does not show it
    size_t offset;
    kind_t kind;
    bool required;
} field_t;

#define KEY(name, api_key) #name, api_key, offsetof(record_t, name)
static const field_t fields[] = {
    {KEY(name, "name"), TEXT, true},
    {KEY(created_at, "created_at"), TEXT, true},
    {KEY(backend, "backend"), TEXT, true},
    {KEY(ip_address, "ip_address"), TEXT, false},
    {KEY(tap_device, NULL), TEXT, false},
    {KEY(cid, NULL), NUMBER, false},
    {KEY(cpus, "cpus"), NUMBER, false},
    {KEY(memory_mb, "memory_mb"), NUMBER, false},
    {KEY(pid, "pid"), NUMBER, false},
    {KEY(upper_path, "rootfs_path"), TEXT, false},
    {KEY(upper_size_bytes, NULL), NUMBER, false},
    {KEY(image, "image"), TEXT, false},
    {KEY(lower_digest, "image_digest"), TEXT, false},
    {KEY(repo, "repo"), TEXT, false},
    {KEY(project_mounts, "project_mounts"), MOUNTS, false},
    {KEY(landing_dir, "landing_dir"), TEXT, false},
    {KEY(no_provision, NULL), FLAG, false},
    {KEY(from_snapshot, "from_snapshot"), TEXT, false},
    {KEY(forked_from, "forked_from"), TEXT, false},
    {KEY(id, NULL), TEXT, false},
};

#define EACH_FIELD(field)                                                                          \
    const field_t *field = fields;                                                                 \
    (field) < fields + ARRAY_LEN(fields);                                                          \
    (field)++

static void *slot(const record_t *record, const field_t *field)
{
    return (char *)record + field->offset;
}

void record_free(record_t *record)
{
    for (EACH_FIELD(field))
        if (field->kind == TEXT)
            free_at(slot(record, field));
    mounts_free(&record->project_mounts);
    *record = (record_t){0};
}

const char *shed_status_name(shed_status_t status)
{
    static const char *const names[] = {"stopped", "starting", "running", "error"};
    return names[status];
}

static void put_fields(json_t *json, const record_t *record, bool api)
{
    json_put_string(json, "name", record->name);
    json_put_string(json, "status", shed_status_name(record->status));
    for (EACH_FIELD(field)) {
        const char *key = api ? field->api_key : field->key;
        const void *value = slot(record, field);
        if (!key)
            continue;
        if (field->kind == TEXT)
            json_put_string(json, key, *(char *const *)value);
        else if (field->kind == NUMBER)
            json_put_int(json, key, *(const int64_t *)value);
        else if (field->kind == FLAG && *(const bool *)value)
            json_object_set_new(json, key, json_true());
        else if (field->kind == MOUNTS && ((const mount_list_t *)value)->count)
            json_object_set_new(json, key, mounts_to_json(value, !api));
    }
}

json_t *record_to_json(const record_t *record)
{
    json_t *json = json_pack("{s:i}", "version", RECORD_VERSION);
    put_fields(json, record, false);
    json_put_string(json, "rootfs_path", record->upper_path);
    return json;
}

json_t *record_to_api(const record_t *record)
{
    json_t *json = json_object();
    put_fields(json, record, true);
    return json;
}

static bool read_field(const json_t *json, const field_t *field, record_t *record, err_t *err)
{
    const json_t *value = json_object_get(json, field->key);
    // An empty string is left out when the record is next written.
    if (!value || json_is_null(value) ||
        (field->kind == TEXT && str_equal(json_string_value(value), "")))
        return !field->required || err_set(err, "'%s' is missing", field->key);
    if (field->kind == MOUNTS)
        return mounts_from_json(value, slot(record, field), err) ||
               err_wrap(err, "'%s'", field->key);
    static const char *const kinds[] = {"a string", "a whole number", "true or false"};
    if (field->kind == TEXT && json_is_string(value))
        *(char **)slot(record, field) = xstrdup(json_string_value(value));
    else if (field->kind == NUMBER && json_is_integer(value) && json_integer_value(value) >= 0)
        *(int64_t *)slot(record, field) = json_integer_value(value);
    else if (field->kind == FLAG && json_is_boolean(value))
        *(bool *)slot(record, field) = json_is_true(value);
    else
        return err_set(err, "'%s' is not %s", field->key, kinds[field->kind]);
    return true;
}

static bool read_record(const json_t *json, record_t *record, err_t *err)
{
    int64_t version = json_get_int(json, "version");
    if (version != RECORD_VERSION)
        return err_set(err, "it has format version %" PRId64 " and this server reads %d%s", version,
                       RECORD_VERSION, version > RECORD_VERSION ? "; upgrade shed-server" : "");
    for (EACH_FIELD(field))
        if (!read_field(json, field, record, err))
            return false;
    for (shed_status_t status = SHED_STOPPED; status <= SHED_ERROR; status++)
        if (str_equal(json_get_string(json, "status"), shed_status_name(status)))
            record->status = status;
    return name_check_shed(record->name, err);
}

bool record_from_json(const json_t *json, record_t *record, err_t *err)
{
    record_free(record);
    if (read_record(json, record, err))
        return true;
    record_free(record);
    return false;
}
