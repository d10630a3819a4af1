#include "actors/vmm/aides.h"

#include <string.h>
#include <unistd.h>

#include "actors/vmm/processes.h"
#include "base/file.h"

// Helpers also end when their machine does, and perhaps a moment before it.
#define GRACE_S 1.0

struct aides {
    actor_t *actor;
    const char *name;
    strv_t roles;
    ev_io *exits; // for each role; active until it has ended
    ev_timer grace;
};

static void describe(const char *role, buf_t *text)
{
    if (str_equal(role, "net"))
        buf_puts(text, "shed-net has ended, so it has no network; ");
    else if (str_equal(role, "console"))
        buf_puts(text, "shed-console has ended, so its console is not logged; ");
    else
        buf_printf(text, "its helper '%s' has ended; ", role);
}

static void on_grace_over(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    const aides_t *self = timer->data;
    autobuf buf_t problem = {0};
    for (size_t i = 0; i < self->roles.count; i++)
        if (!ev_is_active(&self->exits[i]))
            describe(self->roles.items[i], &problem);
    buf_puts(&problem, "stop and start the shed to mend that");
    actor_tell(self->actor, ACTOR_SHEDS,
               MSG(machine_impaired, .name = self->name, .problem = buf_data(&problem)));
}

static void await_grace(aides_t *self)
{
    if (ev_is_active(&self->grace))
        return;
    ev_timer_set(&self->grace, GRACE_S, 0);
    ev_timer_start(actor_loop(self->actor), &self->grace);
}

static void on_exit_seen(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    ev_io_stop(loop, watcher);
    close(watcher->fd);
    await_grace(watcher->data);
}

// One that runs but cannot be watched is left out.
static void add(aides_t *self, const instance_t *instance, const char *role)
{
    daemon_t process;
    if (!processes_find(instance, role, &process)) {
        await_grace(self);
    } else if (process.exit_fd < 0) {
        return;
    } else {
        ev_io *exit = &self->exits[self->roles.count];
        ev_io_init(exit, on_exit_seen, process.exit_fd, EV_READ);
        exit->data = self;
        ev_io_start(actor_loop(self->actor), exit);
    }
    strv_add(&self->roles, role);
}

aides_t *aides_watch(actor_t *actor, const char *name, const instance_t *instance)
{
    autostrv strv_t files = {0};
    dir_list(instance->dir, &files, &(err_t){0});
    aides_t *self = xcalloc(1, sizeof *self);
    *self = (aides_t){actor, name, .exits = xcalloc(files.count + 1, sizeof(ev_io))};
    ev_init(&self->grace, on_grace_over);
    self->grace.data = self;
    for (size_t i = 0; i < files.count; i++) {
        if (!str_ends(files.items[i], ".pid"))
            continue;
        autofree char *role = xstrndup(files.items[i], strlen(files.items[i]) - strlen(".pid"));
        if (!str_equal(role, MACHINE_MAIN) && !str_equal(role, MACHINE_LINK))
            add(self, instance, role);
    }
    return self;
}

void aides_destroy(aides_t **aides)
{
    aides_t *self = *aides;
    if (!self)
        return;
    ev_timer_stop(actor_loop(self->actor), &self->grace);
    for (ev_io *exit = self->exits; exit < self->exits + self->roles.count; exit++) {
        if (ev_is_active(exit)) {
            ev_io_stop(actor_loop(self->actor), exit);
            close(exit->fd);
        }
    }
    free(self->exits);
    strv_free(&self->roles);
    free_at(aides);
}
