#include "actors/vmm/disks/tasks.h"

#include "actors/vmm/disks/images.h"

json_t *task_ask_shed(actor_t *worker, const msg_t *msg, err_t *err)
{
    automsg msg_t *reply = worker_call(worker, ACTOR_SHEDS, msg, TIMEOUT_SLOW_MS, err);
    return reply ? json_incref(MSG_AS(shed_info, reply)->shed) : NULL;
}

json_t *task_list_sheds(actor_t *worker, err_t *err)
{
    automsg msg_t *reply = worker_call(worker, ACTOR_SHEDS, MSG(shed_list), TIMEOUT_QUICK_MS, err);
    return reply ? json_incref(MSG_AS(shed_listing, reply)->sheds) : NULL;
}

bool task_copy_disk(actor_t *worker, const msg_t *copy, json_t **shed, int *hold, err_t *err)
{
    const server_config_t *config = actor_config(worker);
    UNUSED autoclose int early = images_hold(config, json_get_string(*shed, "image_digest"));
    json_release(shed);
    *shed = task_ask_shed(worker, copy, err);
    // While the copy waited for its turn, the name may have passed to a shed on another image.
    *hold = images_hold(config, json_get_string(*shed, "image_digest"));
    return *shed != NULL;
}
