#include "actors/wiring.h"

#include <sys/file.h>

#include "actors/api/api.h"
#include "actors/audit/audit.h"
#include "actors/auth/auth.h"
#include "actors/backends.h"
#include "actors/bus/bus.h"
#include "actors/edge/edge.h"
#include "actors/sshd/sshd.h"
#include "actors/store/store.h"
#include "actors/tunnel/tunnel.h"
#include "actors/vmm/disks/disks.h"
#include "base/file.h"
#include "base/os.h"
#include "base/rlimit.h"

enum {
    ACTORS_MAX = 32,
    SHUTDOWN_LIMIT_S = 60, // the server is crash-only, so cutting a shutdown short loses nothing
};

// Threads inherit the signal mask.
static void prepare_process(sigset_t *endings)
{
    // Descriptors 0 to 2 must be taken, as 0 means "none" to messages and to children.
    int spare;
    while ((spare = open("/dev/null", O_RDWR)) >= 0 && spare <= STDERR_FILENO)
        continue;
    fd_close(&spare);
    umask(077);
    os_keep_heap_small();
    rlimit_raise_files();
    json_object_seed(0);

    signal(SIGCHLD, SIG_DFL); // if our parent ignored it, children's statuses would be lost
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    sigemptyset(endings);
    sigaddset(endings, SIGINT);
    sigaddset(endings, SIGTERM);
    pthread_sigmask(SIG_BLOCK, endings, NULL);
}

// The lock file holds the pid, for the next server's error and for scripts.
static int lock_state(const char *state_dir, err_t *err)
{
    if (!dir_make(state_dir, err)) {
        err_set(err, "%s; set state_dir in server.yaml to a place that you can write", err->text);
        return -1;
    }
    autofree char *path = path_join(state_dir, "server.lock");
    int lock = file_lock(path, false, err);
    if (lock < 0 && errno == EWOULDBLOCK) {
        autofree char *pid = file_tail(path, 16);
        err_set(err,
                "another shed-server (pid %.*s) is using the state directory %s; stop it, or give "
                "this one its own state_dir",
                (int)strcspn(pid, "\n"), pid, state_dir);
    } else if (lock >= 0 && ftruncate(lock, 0) == 0) {
        dprintf(lock, "%d\n", (int)getpid());
    }
    return lock;
}

// The Go shed's folders lie outside state_dir, so two servers can differ in that and share these.
static bool lock_instances(const server_config_t *config, int *lock, err_t *err)
{
    const char *dir = config->instances_dir;
    autofree char *usual = path_join(config->state_dir, "instances");
    if (str_equal(dir, usual))
        return true;
    if (!dir_make(dir, err))
        return false;
    *lock = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (*lock < 0)
        return err_errno(err, "cannot open %s", dir);
    // NFS locks no folder, which must not keep a lone server from starting.
    return flock(*lock, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK ||
           err_set(err,
                   "another shed-server is using the sheds in %s; stop it, or give this one its "
                   "own instance_dir, uppers_dir, snapshots_dir and images_dir",
                   dir);
}

bool wiring_open(wiring_t *self, const char *config_path, err_t *err)
{
    *self = (wiring_t){.state_lock = -1, .instances_lock = -1};
    prepare_process(&self->endings);
    server_config_t *config = self->config = server_config_load(config_path, err);
    if (!config || !backends_choose(config, &self->backends, err))
        return false;
    log_set_level(config->log_level);
    for (size_t i = 0; i < config->warnings.count; i++)
        log_warn("%s", config->warnings.items[i]);
    self->state_lock = lock_state(config->state_dir, err);
    return self->state_lock >= 0 && lock_instances(config, &self->instances_lock, err);
}

bool wiring_start(wiring_t *self, const actor_spec_t *instead, err_t *err)
{
    const server_config_t *config = self->config;
    const backends_t *backends = &self->backends;
    strv_t *manager_names = &self->manager_names;
    actor_spec_t actors[ACTORS_MAX];
    size_t count = 0;
    actors[count++] = (actor_spec_t){ACTOR_AUDIT, &audit_actor, NULL};
    // It makes the certificate, which the tunnel actor reads.
    if (config->auth.checks_keys && !instead)
        actors[count++] = (actor_spec_t){ACTOR_AUTH, &auth_actor, NULL};
    actors[count++] = (actor_spec_t){ACTOR_STORE, &store_actor, NULL};
    actors[count++] = (actor_spec_t){ACTOR_BUS, &bus_actor, NULL};
    actors[count++] = (actor_spec_t){ACTOR_EDGE, &edge_actor, NULL};
    for (size_t i = 0; backends->drivers[i]; i++) {
        strv_addf(manager_names, ACTOR_VMM "%s", backends->drivers[i]->name);
        actors[count++] =
            (actor_spec_t){manager_names->items[i], &manager_actor, backends->drivers[i]};
    }
    actors[count++] = (actor_spec_t){ACTOR_SHEDS, &sheds_actor, backends};
    if (instead) {
        actors[count++] = *instead;
    } else {
        actors[count++] = (actor_spec_t){ACTOR_DISKS, &disks_actor, NULL};
        actors[count++] = (actor_spec_t){ACTOR_TUNNEL, &tunnel_actor, NULL};
        actors[count++] = (actor_spec_t){ACTOR_SSHD, &sshd_actor, NULL};
        actors[count++] = (actor_spec_t){ACTOR_API, &api_actor, backends->fallback->name};
    }
    self->runtime = runtime_new(config, actors, count, err);
    return self->runtime != NULL;
}

void wiring_wait(wiring_t *self)
{
    int received;
    sigwait(&self->endings, &received);
    // A second signal, or the alarm, now ends the process at once.
    pthread_sigmask(SIG_UNBLOCK, &self->endings, NULL);
    alarm(SHUTDOWN_LIMIT_S);
}

void wiring_close(wiring_t *self)
{
    if (self->runtime)
        runtime_destroy(&self->runtime);
    strv_free(&self->manager_names);
    fd_close(&self->instances_lock);
    fd_close(&self->state_lock);
    server_config_destroy(&self->config);
}
