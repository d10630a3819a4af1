#include "actors/sshd/presence.h"

#include "base/json.h"
#include "proto/names.h"

enum {
    LOOK_SECONDS = 2, // by the first look, a client that wants a session has asked for it
};

struct presence {
    const login_t *login;
    ev_timer look;
    ask_t *wake, *get;
    bool starting, settled, has_sessions, had_sessions;
    char *trouble;  // with the shed; a session that comes later may cure it
    char *given_up; // for good
};

static void note_trouble(presence_t *self, const char *cause)
{
    str_set(&self->trouble, cause);
    transport_wake(self->login->transport);
}

static void on_awake(void *context, msg_t *reply, const err_t *err)
{
    presence_t *self = context;
    self->wake = NULL;
    self->settled = true;
    if (self->starting)
        login_audit_start(self->login, reply ? NULL : err);
    note_trouble(self, reply ? NULL : err->text);
}

static void on_waking(void *context, UNUSED msg_t *progress)
{
    presence_t *self = context;
    self->starting = true;
}

bool presence_settle(presence_t *self)
{
    if (self->settled || self->wake)
        return self->settled;
    err_t err;
    if (name_check_shed(self->login->shed, &err))
        self->wake =
            actor_ask(self->login->worker, ACTOR_SHEDS, MSG(shed_wake, .name = self->login->shed),
                      TIMEOUT_HOOKS_MS, on_awake, self);
    else
        on_awake(self, NULL, &err);
    if (self->wake)
        ask_on_progress(self->wake, on_waking);
    return false;
}

static void on_status(void *context, msg_t *reply, const err_t *err)
{
    presence_t *self = context;
    self->get = NULL;
    if (!reply) {
        if (err->code == ERR_SHED_NOT_FOUND || err->code == ERR_INVALID_SHED_NAME)
            note_trouble(self, err->text);
        return;
    }
    // A login gets in while the startup hook still runs.
    const char *status = json_get_string(MSG_AS(shed_info, reply)->shed, "status");
    if (!str_equal(status, "running") && !str_equal(status, "starting")) {
        autofree char *cause =
            xasprintf("shed '%s' stopped; connect again to start it", self->login->shed);
        note_trouble(self, cause);
    }
}

static void on_look(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    presence_t *self = timer->data;
    if (self->has_sessions || self->wake || self->get)
        return;
    if (self->settled || self->had_sessions)
        self->get =
            actor_ask(self->login->worker, ACTOR_SHEDS, MSG(shed_get, .name = self->login->shed),
                      TIMEOUT_QUICK_MS, on_status, self);
    else
        presence_settle(self);
}

void presence_give_up(presence_t *self, const char *cause)
{
    str_set(&self->given_up, cause);
    transport_wake(self->login->transport);
}

void presence_step(presence_t *self, bool has_sessions)
{
    self->has_sessions = has_sessions;
    self->had_sessions |= has_sessions;
    if (has_sessions)
        free_at(&self->trouble);
    else if (self->trouble || self->given_up)
        transport_end(self->login->transport, self->trouble ? self->trouble : self->given_up);
}

presence_t *presence_new(const login_t *login)
{
    presence_t *self = xcalloc(1, sizeof *self);
    self->login = login;
    ev_timer_init(&self->look, on_look, LOOK_SECONDS, LOOK_SECONDS);
    self->look.data = self;
    ev_timer_start(actor_loop(login->worker), &self->look);
    return self;
}

void presence_destroy(presence_t **presence)
{
    presence_t *self = *presence;
    if (!self)
        return;
    ev_timer_stop(actor_loop(self->login->worker), &self->look);
    ask_cancel(&self->wake);
    ask_cancel(&self->get);
    free(self->trouble);
    free(self->given_up);
    free_at(presence);
}
