#include "proto/metrics.h"

#include <inttypes.h>
#include <string.h>

static const struct {
    const char *name, *help;
} families[] = {
#define X(name, help) {"shed_" #name, help},
    METRICS(X)
#undef X
};

static void put_label(buf_t *out, const char *name, const char *value)
{
    buf_puts(out, buf_len(out) ? "," : "{");
    buf_puts(out, name);
    buf_puts(out, "=\"");
    while (!str_empty(value)) {
        size_t plain = strcspn(value, "\"\\\n");
        buf_append(out, value, plain);
        value += plain;
        if (*value) {
            buf_puts(out, "\\");
            buf_append(out, *value == '\n' ? "n" : value, 1);
            value++;
        }
    }
    buf_puts(out, "\"");
}

void metrics_add(json_t *samples, metric_t metric, int64_t value, const char *const *labels)
{
    autobuf buf_t text = {0};
    for (; labels && *labels; labels += 2)
        put_label(&text, labels[0], labels[1]);
    if (buf_len(&text))
        buf_puts(&text, "}");
    size_t i;
    json_t *sample;
    json_array_foreach(samples, i, sample)
    {
        if (str_equal(json_get_string(sample, "labels"), buf_data(&text)) &&
            json_get_int(sample, "metric") == metric) {
            json_put_int(sample, "value", json_get_int(sample, "value") + value);
            return;
        }
    }
    json_array_append_new(samples, json_pack("{s:i,s:s,s:I}", "metric", (int)metric, "labels",
                                             buf_data(&text), "value", (json_int_t)value));
}

void metrics_format(const json_t *samples, buf_t *out)
{
    for (size_t metric = 0; metric < ARRAY_LEN(families); metric++) {
        const char *name = families[metric].name;
        buf_printf(out, "# HELP %s %s\n# TYPE %s %s\n", name, families[metric].help, name,
                   str_ends(name, "_total") ? "counter" : "gauge");
        for (size_t i = 0; i < json_array_size(samples); i++) {
            const json_t *sample = json_array_get(samples, i);
            if (json_get_int(sample, "metric") == (int64_t)metric)
                buf_printf(out, "%s%s %" PRId64 "\n", name, json_get_string(sample, "labels"),
                           json_get_int(sample, "value"));
        }
    }
}
