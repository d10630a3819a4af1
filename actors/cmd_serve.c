// `shed-server serve`: prepares the process, starts every actor, and waits for a signal.
#include <sys/file.h>
#include <sys/resource.h>

#include "actors/api/api.h"
#include "actors/audit/audit.h"
#include "actors/auth/auth.h"
#include "actors/backends.h"
#include "actors/bus/bus.h"
#include "actors/commands.h"
#include "actors/edge/edge.h"
#include "actors/runtime/runtime.h"
#include "actors/sshd/sshd.h"
#include "actors/store/store.h"
#include "actors/tunnel/tunnel.h"
#include "actors/vmm/disks/disks.h"
#include "base/file.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/version.h"

enum {
    ACTORS_MAX = 32,
    SHUTDOWN_LIMIT_S = 60, // the server is crash-only, so cutting a shutdown short loses nothing
};

// Must come before any thread, as threads inherit the signal mask.
static void prepare_process(sigset_t *endings)
{
    // Descriptors 0 to 2 must be taken, as 0 means "none" to messages and to children.
    int spare;
    while ((spare = open("/dev/null", O_RDWR)) >= 0 && spare <= STDERR_FILENO)
        continue;
    fd_close(&spare);
    umask(077);
    os_keep_heap_small();
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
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

static runtime_t *start_actors(const server_config_t *config, const backends_t *backends,
                               strv_t *manager_names, err_t *err)
{
    actor_spec_t actors[ACTORS_MAX];
    size_t count = 0;
    actors[count++] = (actor_spec_t){ACTOR_AUDIT, &audit_actor, NULL};
    // It makes the certificate, which the tunnel actor reads.
    if (config->auth.checks_keys)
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
    actors[count++] = (actor_spec_t){ACTOR_DISKS, &disks_actor, NULL};
    actors[count++] = (actor_spec_t){ACTOR_TUNNEL, &tunnel_actor, NULL};
    actors[count++] = (actor_spec_t){ACTOR_SSHD, &sshd_actor, NULL};
    actors[count++] = (actor_spec_t){ACTOR_API, &api_actor, backends->fallback->name};
    return runtime_new(config, actors, count, err);
}

static void announce(const server_config_t *config, const driver_t *driver)
{
    err_t err;
    const char *how = "unavailable";
    if (!driver->check(server_config_backend(config, driver->name), &how, &err))
        log_warn("sheds cannot start: %s", err.text);
    autofree char *http = sock_endpoint(config->http_address, config->api_port);
    autofree char *ssh = sock_endpoint(config->ssh_address, config->ssh_port);
    log_info("shed-server %s is ready: %s on %s, SSH on %s, backend %s (%s), state in %s",
             shed_version, config->auth.secure ? "HTTPS" : "HTTP", http, ssh, driver->name, how,
             config->state_dir);
}

static bool run_serve(const args_t *args, err_t *err)
{
    sigset_t endings;
    prepare_process(&endings);
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    backends_t backends;
    if (!config || !backends_choose(config, &backends, err))
        return false;
    log_set_level(config->log_level);
    for (size_t i = 0; i < config->warnings.count; i++)
        log_warn("%s", config->warnings.items[i]);
    autoclose int lock = lock_state(config->state_dir, err), instances_lock = -1;
    if (lock < 0 || !lock_instances(config, &instances_lock, err))
        return false;
    autostrv strv_t manager_names = {0};
    runtime_t *runtime = start_actors(config, &backends, &manager_names, err);
    if (!runtime)
        return false;
    announce(config, backends.fallback);

    int received;
    sigwait(&endings, &received);
    log_info("shutting down; sheds keep running");
    // A second signal, or the alarm, now ends the process at once.
    pthread_sigmask(SIG_UNBLOCK, &endings, NULL);
    alarm(SHUTDOWN_LIMIT_S);
    runtime_destroy(&runtime);
    return true;
}

const args_command_t serve_command = {
    .name = "serve",
    .summary = "Run the server in the foreground",
    .details = "Without --config it reads ./server.yaml, ~/.config/shed/server.yaml or\n"
               "/etc/shed/server.yaml, and needs none of them. Sheds outlive the server, and the\n"
               "next one adopts them.",
    .examples = "shed-server serve\nshed-server serve --config lab.yaml",
    .run = run_serve,
};
