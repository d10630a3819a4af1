// The watchdog actor: pings every other actor, and names in the log one that stops answering.
// Its round is also when the memory of a burst of clients goes back to the system.
#include "actors/runtime/internal.h"

#include "base/log.h"
#include "base/os.h"

enum {
    PERIOD_S = 5 // between pings, and what an actor gets to answer one
};

typedef struct {
    const char *name;
    ask_t *ping;
    int64_t asked_ms;
    bool reported;
} patient_t;

typedef struct {
    actor_t *actor;
    ev_timer round;
    size_t count;
    patient_t patients[];
} watchdog_t;

static void on_answer(void *context, msg_t *reply, UNUSED const err_t *err)
{
    patient_t *patient = context;
    if (reply && patient->reported)
        log_warn("actor %s answers again, after %" PRId64 " s", patient->name,
                 (clock_steady_ms() - patient->asked_ms) / SECOND_MS);
    patient->ping = NULL;
    patient->reported = false;
}

static void on_round(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    watchdog_t *self = timer->data;
    for (patient_t *patient = self->patients; patient < self->patients + self->count; patient++) {
        if (!patient->ping) {
            patient->asked_ms = clock_steady_ms();
            patient->ping = actor_ask(self->actor, patient->name, MSG(ping), TIMEOUT_SLOW_MS,
                                      on_answer, patient);
        } else if (!patient->reported) {
            patient->reported = true;
            log_error("actor %s has stopped answering; sheds keep running, so it is safe to "
                      "restart the server",
                      patient->name);
        }
    }
    os_trim_heap();
    // Counting from now keeps a pause of the whole process from looking like a stuck actor.
    ev_timer_again(actor_loop(self->actor), timer);
}

static void *create(actor_t *actor, const void *arguments, UNUSED err_t *err)
{
    const strv_t *names = arguments;
    watchdog_t *self = xcalloc(1, sizeof *self + names->count * sizeof(patient_t));
    self->actor = actor;
    self->count = names->count;
    for (size_t i = 0; i < names->count; i++)
        self->patients[i].name = names->items[i];
    ev_timer_init(&self->round, on_round, 0, PERIOD_S);
    self->round.data = self;
    ev_timer_start(actor_loop(actor), &self->round);
    return self;
}

const actor_class_t watchdog_actor = {.create = create, .destroy = free};
