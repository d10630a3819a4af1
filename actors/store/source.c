#include "actors/store/source.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

#include "actors/runtime/worker.h"
#include "actors/store/slow.h"
#include "base/file.h"
#include "base/log.h"
#include "base/proc.h"
#include "base/text.h"

#define PROGRESS_PREFIX "progress: "

enum {
    BUILD_MS = 30 * MINUTE_MS,
    LOG_MAX = 16 * 1024 * 1024,
    PROGRESS_MAX = 500,
    KEY_DIGITS = 32,
};

const char *const source_files[BASE_PARTS] = {
    [BOOT_LOWER] = "rootfs.erofs",
    [BOOT_KERNEL] = "vmlinux",
    [BOOT_MODULES] = "modules.cpio",
};

const product_t product_base = {
    .name = "the base image",
    .variable = "SHED_BASE_IMAGE_DIR",
    .prefix = "",
    .news = "Building the base image, which is done once and takes a minute or more",
};

const product_t product_9p_kernel = {
    .name = "the 9P kernel",
    .variable = "SHED_9P_KERNEL_DIR",
    .option = "--9p-kernel",
    .prefix = "9p-",
    .news = "Fetching a kernel with 9P for mounted directories, which is done once",
    .stands_in = true,
};

typedef struct {
    actor_t *worker;
    int log;
    size_t logged;
} build_t;

bool source_check_file(const char *path, struct stat *status, err_t *err)
{
    if (stat(path, status) != 0)
        return err_errno(err, "cannot read %s", path);
    return (S_ISREG(status->st_mode) && status->st_size > 0) ||
           err_set(err, "%s is empty or is not a file", path);
}

// Stands in for a hash of the files themselves, which would take a second on every create.
static bool fingerprint_folder(const source_t *source, sha256_t *sum, err_t *err)
{
    autobuf buf_t facts = {0};
    for (boot_part_t part = 0; part < BASE_PARTS; part++) {
        autofree char *path = path_join(source->folder, source_files[part]);
        struct stat status;
        if (!source_check_file(path, &status, err))
            return err_wrap(err, "%s must name a folder with %s, %s and %s",
                            source->product->variable, source_files[0], source_files[1],
                            source_files[2]);
        buf_printf(&facts, "%s %" PRIu64 " %" PRId64 " %" PRId64 ".%09ld\n", path,
                   (uint64_t)status.st_ino, (int64_t)status.st_size, (int64_t)status.st_mtim.tv_sec,
                   status.st_mtim.tv_nsec);
    }
    *sum = sha256_bytes(buf_data(&facts), buf_len(&facts));
    return true;
}

static char *current_key(const source_t *source, err_t *err)
{
    sha256_t sum;
    if (source->folder ? !fingerprint_folder(source, &sum, err)
                       : !sha256_file(source->program, &sum, err))
        return NULL;
    return xasprintf("%s%s-%s-%.*s", source->product->prefix, source->folder ? "prebuilt" : "built",
                     oci_architecture, KEY_DIGITS, sum.hex);
}

static char *find_recipe(const product_t *product, err_t *err)
{
    char *recipe = proc_find_own("shed-build-base", err);
    if (!recipe && product == &product_base)
        err_set(err,
                "%s. A Mac has no such program: make base.tar on Debian with "
                "scripts/build-arm64, and run: shed image load -i base.tar -t base",
                err->text);
    return recipe;
}

source_t *source_find(const product_t *product, const char *program, err_t *err)
{
    source_t *source = xcalloc(1, sizeof *source);
    source->product = product;
    const char *prebuilt = getenv(product->variable);
    if (str_empty(prebuilt))
        source->program = program ? xstrdup(program) : find_recipe(product, err);
    else
        source->folder = path_expand(prebuilt);
    if (source->program || source->folder)
        source->key = current_key(source, err);
    if (!source->key)
        source_destroy(&source);
    return source;
}

void source_destroy(source_t **source)
{
    if (!*source)
        return;
    free((*source)->program);
    free((*source)->folder);
    free((*source)->key);
    free_at(source);
}

bool source_is_key(const char *text)
{
    const char *hash = strrchr(text, '-');
    if (str_starts(text, product_9p_kernel.prefix))
        text += strlen(product_9p_kernel.prefix);
    return (str_starts(text, "built-") || str_starts(text, "prebuilt-")) &&
           strlen(hash + 1) == KEY_DIGITS;
}

bool source_supersedes(const char *key, const char *other)
{
    return strncmp(key, other, strlen(key) - KEY_DIGITS) == 0 && !str_equal(key, other);
}

static void on_line(void *context, const char *line)
{
    build_t *build = context;
    autofree char *entry = xasprintf("%s\n", line);
    // A log that cannot be written is no reason to lose the build.
    if (build->logged < LOG_MAX && fd_write_all(build->log, entry, strlen(entry)))
        build->logged += strlen(entry);
    if (str_starts(line, PROGRESS_PREFIX)) {
        const char *said = line + strlen(PROGRESS_PREFIX);
        autofree char *clean = text_clean(said, text_fit(said, PROGRESS_MAX), TEXT_ONE_LINE);
        worker_say(build->worker, "%s", clean);
    }
}

static bool is_cancelled(void *context)
{
    return worker_cancelled(((build_t *)context)->worker);
}

static bool check_results(const char *folder, err_t *err)
{
    for (boot_part_t part = 0; part < BASE_PARTS; part++) {
        autofree char *path = path_join(folder, source_files[part]);
        struct stat status;
        if (!source_check_file(path, &status, err))
            return false;
    }
    return true;
}

// Runs the program beside a watcher that ends its process group when our end of a pipe closes, so
// that a server that is killed leaves no build running.
static bool run_tethered(const source_t *source, const char *folder, const proc_watch_t *watch,
                         err_t *err)
{
    static const char tether[] =
        "{ read -r _ <&3; kill -TERM 0; } >/dev/null 2>&1 & exec \"$0\" \"$@\" 3<&-";
    const char *program = source->program, *option = source->product->option;
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return err_errno(err, "cannot run %s", program);
    autoclose int theirs = ends[0];
    UNUSED autoclose int ours = ends[1];
    const proc_spec_t spec = {.argv = STRINGS("sh", "-c", tether, program, option ? option : folder,
                                              option ? folder : NULL),
                              .fds = {theirs}};
    if (proc_run(&spec, watch, err))
        return true;
    // The failure is the program's, though it was started as sh.
    return str_starts(err->text, "sh ") && err_set(err, "%s%s", program, err->text + strlen("sh"));
}

static bool run_build(actor_t *worker, const source_t *source, const char *folder,
                      const char *log_path, err_t *err)
{
    autoclose int log = open(log_path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (log < 0)
        return err_errno(err, "cannot write %s", log_path);
    log_info("building %s; its log is %s", source->product->name, log_path);
    worker_say(worker, "%s", source->product->news);
    build_t build = {.worker = worker, .log = log};
    const proc_watch_t watch = {
        .timeout_ms = BUILD_MS, .on_line = on_line, .cancelled = is_cancelled, .context = &build};
    return (run_tethered(source, folder, &watch, err) && check_results(folder, err)) ||
           err_wrap(err, "cannot build %s (the log is %s)", source->product->name, log_path);
}

// Not hard links: whoever then wrote over the originals would change the disks of existing sheds.
static bool copy_prebuilt(actor_t *worker, const source_t *source, const char *folder, err_t *err)
{
    worker_say(worker, "Copying %s from %s", source->product->name, source->folder);
    for (boot_part_t part = 0; part < BASE_PARTS; part++) {
        autofree char *from = path_join(source->folder, source_files[part]);
        autofree char *to = path_join(folder, source_files[part]);
        if (!copy_file(worker, from, to, err))
            return err_wrap(err, "cannot copy %s", source->product->name);
    }
    return true;
}

bool source_produce(actor_t *worker, const source_t *source, const char *folder,
                    const char *log_path, err_t *err)
{
    if (source->folder ? !copy_prebuilt(worker, source, folder, err)
                       : !run_build(worker, source, folder, log_path, err))
        return false;
    autofree char *key = current_key(source, err);
    return str_equal(key, source->key) ||
           err_set(err, "%s changed while %s was made from it; try again",
                   source->folder ? source->folder : source->program, source->product->name);
}
