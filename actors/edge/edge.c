// The table of running guests, and the requests that name one of them.
#include "actors/edge/edge.h"

#include "actors/edge/guest.h"
#include "base/json.h"

#define LINGER_S 30.0

typedef struct {
    actor_t *actor;
    zhashx_t *guests; // by name
    chunks_t *chunks;
} edge_t;

static guest_t *find(edge_t *self, request_t *request, const char *name)
{
    guest_t *guest = zhashx_lookup(self->guests, name);
    if (!guest)
        request_fail(request, ERR_SHED_NOT_RUNNING, "shed '%s' is not running", name);
    return guest;
}

static guest_t *find_answering(edge_t *self, request_t *request, const char *name)
{
    err_t err;
    guest_t *guest = find(self, request, name);
    if (!guest || guest_check(guest, &err))
        return guest;
    request_error(request, &err);
    return NULL;
}

static void on_attach(edge_t *self, request_t *request, const msg_guest_attach_t *attach)
{
    if (!zhashx_lookup(self->guests, attach->name))
        zhashx_insert(self->guests, attach->name, guest_new(self->actor, self->chunks, attach));
    request_reply(request, MSG(ok));
}

static void on_detach(edge_t *self, request_t *request, const msg_guest_detach_t *detach)
{
    zhashx_delete(self->guests, detach->name);
    request_reply(request, MSG(ok));
}

static void on_await(edge_t *self, request_t *request, const msg_guest_await_t *await)
{
    guest_t *guest = find(self, request, await->name);
    if (guest)
        guest_await(guest, request);
}

static void on_control(edge_t *self, request_t *request, const msg_guest_control_t *control)
{
    guest_t *guest = find_answering(self, request, control->name);
    if (guest)
        guest_control(guest, request, control->op, control->arguments);
}

static void on_exec(edge_t *self, request_t *request, const msg_guest_exec_t *exec)
{
    const guest_t *guest = find_answering(self, request, exec->name);
    if (guest)
        errand_exec(guest_errands(guest), request, exec);
}

static void on_proxy(edge_t *self, request_t *request, const msg_guest_proxy_t *proxy)
{
    const guest_t *guest = find_answering(self, request, proxy->name);
    if (guest)
        errand_proxy(guest_errands(guest), request, proxy);
}

static void on_run(edge_t *self, request_t *request, const msg_guest_run_t *run)
{
    const guest_t *guest = find_answering(self, request, run->name);
    if (guest)
        errand_run(guest_errands(guest), request, run);
}

static void on_list(edge_t *self, request_t *request, UNUSED const msg_guest_list_t *list)
{
    autostrv strv_t names = {0};
    for (void *each = zhashx_first(self->guests); each; each = zhashx_next(self->guests))
        strv_add(&names, zhashx_cursor(self->guests));
    strv_sort(&names);
    autojson json_t *sheds = json_array();
    for (size_t i = 0; i < names.count; i++)
        guest_list(zhashx_lookup(self->guests, names.items[i]), sheds);
    request_reply(request, MSG(guest_listing, .sheds = sheds));
}

static void on_respond(edge_t *self, request_t *request, const msg_bus_respond_t *response)
{
    guest_respond(zhashx_lookup(self->guests, response->shed), request, response);
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(guest_attach, on_attach);
        ON(guest_detach, on_detach);
        ON(guest_await, on_await);
        ON(guest_control, on_control);
        ON(guest_exec, on_exec);
        ON(guest_proxy, on_proxy);
        ON(guest_run, on_run);
        ON(guest_list, on_list);
        ON(bus_respond, on_respond);
    default:
        return false;
    }
}

static void destroy_guest(void **item)
{
    guest_t *guest = *item;
    guest_destroy(&guest);
    *item = NULL;
}

static void *create(actor_t *actor, UNUSED const void *arguments, UNUSED err_t *err)
{
    edge_t *self = xcalloc(1, sizeof *self);
    *self = (edge_t){actor, hash_table_new(), chunks_new(actor_loop(actor), CHUNKS_HOST)};
    chunks_set_linger(self->chunks, LINGER_S);
    zhashx_set_destructor(self->guests, destroy_guest);
    return self;
}

static void destroy(void *state)
{
    edge_t *self = state;
    zhashx_destroy(&self->guests);
    chunks_destroy(&self->chunks);
    free(self);
}

const actor_class_t edge_actor = {.create = create, .handle = handle, .destroy = destroy};
