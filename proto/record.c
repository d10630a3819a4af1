#include "proto/record.h"

#include <inttypes.h>

#include "proto/names.h"

typedef enum {
    TEXT,
    NUMBER,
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
    {KEY(cpus, "cpus"), NUMBER, false},
    {KEY(memory_mb, "memory_mb"), NUMBER, false},
    {KEY(pid, "pid"), NUMBER, false},
    {KEY(upper_path, "rootfs_path"), TEXT, false},
    {KEY(upper_size_bytes, NULL), NUMBER, false},
    {KEY(image, "image"), TEXT, false},
    {KEY(lower_digest, "image_digest"), TEXT, false},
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
        if (key && field->kind == TEXT)
            json_put_string(json, key, *(char **)slot(record, field));
        else if (key)
            json_put_int(json, key, *(int64_t *)slot(record, field));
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
    if (!value || json_is_null(value))
        return !field->required || err_set(err, "'%s' is missing", field->key);
    if (field->kind == TEXT && json_is_string(value))
        *(char **)slot(record, field) = xstrdup(json_string_value(value));
    else if (field->kind == NUMBER && json_is_integer(value) && json_integer_value(value) >= 0)
        *(int64_t *)slot(record, field) = json_integer_value(value);
    else
        return err_set(err, "'%s' is not %s", field->key,
                       field->kind == TEXT ? "a string" : "a whole number");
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
