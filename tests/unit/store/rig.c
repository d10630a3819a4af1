#include "tests/unit/store/rig.h"

#include "actors/runtime/internal.h"
#include "actors/store/store.h"
#include "base/file.h"
#include "base/log.h"
#include "base/proc.h"

enum {
    PATIENCE_MS = 30 * 1000
};

static server_config_t config;
static runtime_t *runtime;
static actor_t *client;
static char *recipe;

void rig_start_store(const char *state_dir, const char *cache_dir)
{
    err_t err;
    config = (server_config_t){.state_dir = path_absolute(state_dir),
                               .cache_dir = path_absolute(cache_dir),
                               .qemu.pull_policy = "never"};
    config.images_dir = path_join(config.state_dir, "images");
    assert_true(dir_make(config.state_dir, &err));
    zsys_init();
    runtime = runtime_new(&config, &(actor_spec_t){ACTOR_STORE, &store_actor, recipe}, 1, &err);
    if (!runtime)
        fail_msg("%s", err.text);
    client = actor_new("test", &config, true, &err);
    actor_connect(client, ACTOR_STORE);
}

void rig_stop_store(void)
{
    runtime_destroy(&runtime);
    if (client)
        ask_fail_all(client);
    actor_destroy(&client);
    free_at(&config.state_dir);
    free_at(&config.cache_dir);
    free_at(&config.images_dir);
}

int rig_start(UNUSED void **state)
{
    autofree char *folder = unit_path("with space-XXXXXX");
    if (!mkdtemp(folder) || chdir(folder) != 0 || unsetenv("SHED_BASE_IMAGE_DIR") != 0)
        return -1;
    log_set_level(LOG_LEVEL_ERROR);
    recipe = path_join(folder, "recipe");
    rig_recipe("one", "");
    rig_start_store("state", "cache");
    return 0;
}

int rig_end(UNUSED void **state)
{
    rig_stop_store();
    free_at(&recipe);
    return chdir("/");
}

void rig_recipe(const char *content, const char *commands)
{
    autofree char *script =
        xasprintf("#!/bin/sh\necho $$ >>builds\n"
                  "[ \"$1\" != --9p-kernel ] || { shift; echo \"$1\" >>kernels; }\n%s\n"
                  "for name in rootfs.erofs vmlinux modules.cpio; do\n"
                  "    echo \"%s $name\" >\"$1/$name\"\n"
                  "done\n",
                  commands, content);
    err_t err;
    assert_true(file_replace(recipe, script, strlen(script), 0700, &err));
}

#define KEEP(field, text) snprintf(field, sizeof(field), "%s", text)

static void on_answer(void *context, msg_t *reply, const err_t *err)
{
    call_t *call = context;
    call->ask = NULL;
    if (!reply) {
        call->err = *err;
        return;
    }
    const msg_image_ready_t *ready = MSG_AS(image_ready, reply);
    KEEP(call->digest, ready->digest ? ready->digest : "none");
    KEEP(call->lower, ready->lower);
    KEEP(call->kernel, ready->kernel);
    KEEP(call->modules, ready->modules);
}

static void on_progress(void *context, msg_t *progress)
{
    call_t *call = context;
    size_t used = strlen(call->progress);
    snprintf(call->progress + used, sizeof call->progress - used, "%s\n",
             MSG_AS(progress, progress)->message);
}

static void send_request(call_t *call, const msg_t *msg)
{
    *call = (call_t){0};
    call->ask = actor_ask(client, ACTOR_STORE, msg, PATIENCE_MS, on_answer, call);
    ask_on_progress(call->ask, on_progress);
}

void call_begin(call_t *call, const char *ref)
{
    send_request(call, MSG(image_ensure, .ref = ref));
}

bool call_for_kernel(call_t *call)
{
    send_request(call, MSG(image_ensure, .kernel_9p = true));
    return call_end(call);
}

static void turn(void)
{
    // A watcher that was fed by hand does not keep the loop from sleeping first.
    if (ev_pending_count(client->loop))
        ev_invoke_pending(client->loop);
    else
        ev_run(client->loop, EVRUN_ONCE);
}

void call_await_progress(call_t *call, const char *text)
{
    while (call->ask && !strstr(call->progress, text))
        turn();
    assert_contains(call->progress, text);
}

bool call_end(call_t *call)
{
    while (call->ask)
        turn();
    return call->digest[0];
}

bool call_run(call_t *call, const char *ref)
{
    call_begin(call, ref);
    return call_end(call);
}

void shell(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *commands = xvasprintf(format, arguments);
    va_end(arguments);
    err_t err;
    if (!proc_run(&(proc_spec_t){.argv = STRINGS("sh", "-exc", commands)},
                  &(proc_watch_t){.timeout_ms = PATIENCE_MS}, &err))
        fail_msg("%s", err.text);
}

void shell_eventually(const char *commands)
{
    shell("until %s; do sleep 0.01; done", commands);
}
