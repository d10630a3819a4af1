// The table of running guests, and the connections that are opened for other actors.
#include "actors/edge/edge.h"

#include "actors/edge/dial.h"
#include "actors/edge/guest.h"
#include "proto/agentproto.h"

typedef struct {
    actor_t *actor;
    zhashx_t *guests; // by name
    zlistx_t *handovers;
} edge_t;

// A connection that is being opened, to be given to whoever asked.
typedef struct {
    edge_t *edge;
    void *place; // in the list
    request_t *request;
    const char *name;
    dial_t *dial;
} handover_t;

static guest_t *find(edge_t *self, request_t *request, const char *name)
{
    guest_t *guest = zhashx_lookup(self->guests, name);
    if (!guest)
        request_fail(request, ERR_SHED_NOT_RUNNING, "shed '%s' is not running", name);
    return guest;
}

static void on_attach(edge_t *self, request_t *request, const msg_guest_attach_t *attach)
{
    if (!zhashx_lookup(self->guests, attach->name))
        zhashx_insert(self->guests, attach->name,
                      guest_new(self->actor, attach->name, attach->socket));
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
    guest_t *guest = find(self, request, control->name);
    if (guest)
        guest_control(guest, request, control->op);
}

static void end_handover(handover_t *handover)
{
    dial_cancel(&handover->dial);
    zlistx_delete(handover->edge->handovers, handover->place);
    free(handover);
}

static void on_handover_dialled(void *context, int fd, const err_t *err)
{
    handover_t *handover = context;
    handover->dial = NULL;
    if (fd >= 0)
        request_reply(handover->request, MSG(guest_stream, .fd = fd));
    else
        request_fail(handover->request, ERR_CONNECT_FAILED, "cannot reach shed '%s': %s",
                     handover->name, err->text);
    end_handover(handover);
}

static void on_handover_cancelled(void *context)
{
    handover_t *handover = context;
    request_fail(handover->request, ERR_CANCELLED, "cancelled");
    end_handover(handover);
}

static void on_exec(edge_t *self, request_t *request, const msg_guest_exec_t *exec)
{
    const guest_t *guest = find(self, request, exec->name);
    if (!guest)
        return;
    autoexec exec_request_t command = {.working_dir = xstrdup(exec->working_dir),
                                       .tty = exec->tty,
                                       .rows = (uint16_t)exec->rows,
                                       .cols = (uint16_t)exec->cols,
                                       .split_stderr = true};
    strv_extend(&command.cmd, exec->argv);
    strv_extend(&command.env, exec->env);
    err_t err;
    autobuf buf_t opening = {0};
    if (!exec_request_append(&opening, &command, &err)) {
        request_error(request, &err);
        return;
    }
    handover_t *handover = xcalloc(1, sizeof *handover);
    *handover = (handover_t){self, zlistx_add_end(self->handovers, handover), request, exec->name,
                             dial_start(actor_loop(self->actor), guest_socket(guest),
                                        AGENT_PORT_EXEC, &opening, on_handover_dialled, handover)};
    request_on_cancel(request, on_handover_cancelled, handover);
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(guest_attach, on_attach);
        ON(guest_detach, on_detach);
        ON(guest_await, on_await);
        ON(guest_control, on_control);
        ON(guest_exec, on_exec);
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
    *self = (edge_t){actor, zhashx_new(), zlistx_new()};
    zhashx_set_destructor(self->guests, destroy_guest);
    return self;
}

static void destroy(void *state)
{
    edge_t *self = state;
    for (handover_t *handover; (handover = zlistx_first(self->handovers));)
        end_handover(handover);
    zlistx_destroy(&self->handovers);
    zhashx_destroy(&self->guests);
    free(self);
}

const actor_class_t edge_actor = {.create = create, .handle = handle, .destroy = destroy};
