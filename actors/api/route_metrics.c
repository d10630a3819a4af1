// GET /metrics: asks every actor for its samples, and "sheds" for its list as well.
#include "actors/api/httpd.h"

#include "actors/api/routes.h"
#include "base/version.h"

#define SCRAPE_TIMEOUT_MS (5 * SECOND_MS) // half of what Prometheus allows by default
#define LISTING ""                        // the label of the one ask that is not for samples

static void count_sheds(const exchange_t *exchange, const json_t *sheds, json_t *samples)
{
    // A series that is there from the start can be alerted on.
    for (const char *const *status = STRINGS("starting", "running", "stopped", "error"); *status;
         status++)
        metrics_add(samples, METRIC_sheds, 0,
                    STRINGS("backend", exchange_default_backend(exchange), "status", *status));
    for (size_t i = 0; i < json_array_size(sheds); i++) {
        const json_t *shed = json_array_get(sheds, i);
        metrics_add(samples, METRIC_sheds, 1,
                    STRINGS("backend", json_get_string(shed, "backend"), "status",
                            json_get_string(shed, "status")));
    }
}

static void answer_metrics(exchange_t *exchange, const outcome_t *const *outcomes)
{
    autojson json_t *samples = actor_measure(exchange->httpd->actor);
    metrics_add(samples, METRIC_build_info, 1, STRINGS("version", shed_version));
    for (; *outcomes; outcomes++) {
        const outcome_t *outcome = *outcomes;
        bool listing = str_equal(outcome->label, LISTING);
        if (outcome->reply && listing)
            count_sheds(exchange, MSG_AS(shed_listing, outcome->reply)->sheds, samples);
        else if (outcome->reply)
            json_array_extend(samples, MSG_AS(metrics, outcome->reply)->samples);
        else if (!listing)
            metrics_add(samples, METRIC_actor_up, 0, STRINGS("actor", outcome->label));
    }
    autobuf buf_t text = {0};
    metrics_format(samples, &text);
    size_t length = buf_len(&text);
    struct MHD_Response *response =
        MHD_create_response_from_buffer(length, buf_take(&text), MHD_RESPMEM_MUST_FREE);
    MHD_add_response_header(response, "Content-Type", METRICS_MEDIA_TYPE);
    exchange_set_response(exchange, MHD_HTTP_OK, response);
}

void route_metrics(exchange_t *exchange)
{
    const strv_t *roster = actor_roster(exchange->httpd->actor);
    for (size_t i = 0; i < roster->count; i++)
        if (!str_equal(roster->items[i], ACTOR_API))
            exchange_scatter(exchange, roster->items[i], roster->items[i], MSG(metrics_get),
                             SCRAPE_TIMEOUT_MS);
    exchange_scatter(exchange, LISTING, ACTOR_SHEDS, MSG(shed_list), SCRAPE_TIMEOUT_MS);
    exchange_gather(exchange, answer_metrics);
}
