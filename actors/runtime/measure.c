// What the runtime can tell of any actor, for the metrics.
#include "actors/runtime/internal.h"

const strv_t *actor_roster(const actor_t *actor)
{
    return actor->roster;
}

json_t *actor_measure(actor_t *actor)
{
    json_t *samples = json_array();
    const char *const *labels = STRINGS("actor", actor->name);
    metrics_add(samples, METRIC_actor_up, 1, labels);
    metrics_add(samples, METRIC_actor_messages_total, actor->received, labels);
    metrics_add(samples, METRIC_actor_mailbox_peak, actor->run_peak, labels);
    metrics_add(samples, METRIC_actor_queue_depth,
                (int64_t)zhashx_size(actor->requests) - actor->measuring, labels);
    metrics_add(samples, METRIC_actor_asks, (int64_t)zhashx_size(actor->asks), labels);
    metrics_add(samples, METRIC_actor_workers, (int64_t)zhashx_size(actor->workers), labels);
    if (actor->state && actor->class->measure)
        actor->class->measure(actor->state, samples);
    return samples;
}

void measure_answer(actor_t *actor, request_t *request)
{
    actor->measuring = true;
    autojson json_t *samples = actor_measure(actor);
    actor->measuring = false;
    request_reply(request, MSG(metrics, .samples = samples));
}
