// `shed image build`: has a container builder make an OCI archive, and loads that.
#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/text.h"
#include "cli/image.h"
#include "cli/output.h"
#include "cli/progress.h"
#include "proto/oci.h"

#define BUILD_TIMEOUT_MS (MINUTE_MS * 60 * 24)
#define PROBE_TIMEOUT_MS (30 * SECOND_MS)

typedef struct {
    const args_t *args;
    const char *builder;
    char *context, *recipe;
    const char *scratch; // a folder, which holds the archive
} build_t;

static const char *find_builder(err_t *err)
{
    if (proc_run(&(proc_spec_t){.argv = STRINGS("docker", "buildx", "version")},
                 &(proc_watch_t){.timeout_ms = PROBE_TIMEOUT_MS}, err))
        return "docker";
    static const char *const others[] = {"podman", "buildah"};
    for (size_t i = 0; i < ARRAY_LEN(others); i++) {
        autofree char *path = proc_find(others[i]);
        if (path)
            return others[i];
    }
    err_set(err, "building needs docker buildx, podman or buildah, and none is installed; install "
                 "one, or build elsewhere and use --from-oci-archive");
    return NULL;
}

static char *find_recipe(const args_t *args, const char *context, err_t *err)
{
    const char *given = args_value(args, "file");
    if (!str_empty(given))
        return path_absolute(given);
    for (const char *const *name = STRINGS("Dockerfile.shed", "Dockerfile", "Containerfile"); *name;
         name++) {
        autofree char *path = path_join(context, *name);
        if (path_exists(path))
            return xstrdup(path);
    }
    err_set(err, "%s has no Dockerfile.shed, Dockerfile or Containerfile; name one with --file",
            context);
    return NULL;
}

static void on_line(UNUSED void *context, const char *line)
{
    progress_output(line);
}

static bool run_builder(const char *const *argv, err_t *err)
{
    const proc_watch_t watch = {
        .timeout_ms = BUILD_TIMEOUT_MS, .on_line = on_line, .cancelled = progress_cancelled};
    progress_begin();
    bool ran = proc_run(&(proc_spec_t){.argv = argv}, &watch, err);
    progress_end();
    return ran;
}

static void add_common(const build_t *self, strv_t *argv)
{
    oci_tool_flag(argv, "file", self->recipe);
    oci_tool_flag(argv, "target", args_value(self->args, "target"));
    oci_tool_flag(argv, "platform", args_value(self->args, "platform"));
    strv_add(argv, self->context);
}

static bool make_archive(const build_t *self, const char *archive, err_t *err)
{
    autostrv strv_t argv = {0};
    if (str_equal(self->builder, "docker")) {
        strv_extend(&argv, STRINGS("docker", "buildx", "build", "--progress=plain"));
        strv_addf(&argv, "--output=type=oci,dest=%s", archive);
        add_common(self, &argv);
        return run_builder(strv_view(&argv), err);
    }
    autofree char *id_file = path_join(self->scratch, "id");
    strv_extend(&argv, STRINGS(self->builder, "build"));
    oci_tool_flag(&argv, "iidfile", id_file);
    add_common(self, &argv);
    if (!run_builder(strv_view(&argv), err))
        return false;
    autofree char *id = file_tail(id_file, KIB), *target = xasprintf("oci-archive:%s", archive);
    const char *digits = text_trim(id);
    digits += str_starts(digits, OCI_DIGEST_PREFIX) ? strlen(OCI_DIGEST_PREFIX) : 0;
    return run_builder(STRINGS(self->builder, "push", "--quiet", digits, target), err);
}

// Returns the archive, open and already without a name, or -1.
static int build(const args_t *args, err_t *err)
{
    const char *folder = args_operand(args, 0), *temporary = getenv("TMPDIR");
    autofree char *context = path_absolute(folder ? folder : ".");
    autofree char *recipe = find_recipe(args, context, err);
    // /tmp is often memory, and an image is large.
    autofree char *scratch =
        path_join(str_empty(temporary) ? "/var/tmp" : temporary, "shed-XXXXXX");
    const build_t self = {args, recipe ? find_builder(err) : NULL, context, recipe, scratch};
    if (!self.builder)
        return -1;
    if (!mkdtemp(scratch)) {
        err_errno(err, "cannot make %s", scratch);
        return -1;
    }
    out_line("Building with %s...", self.builder);
    autofree char *archive = path_join(scratch, "image.tar");
    int file = -1;
    if (make_archive(&self, archive, err) && (file = open(archive, O_RDONLY | O_CLOEXEC)) < 0)
        err_errno(err, "%s left no archive", self.builder);
    tree_remove(scratch, &(err_t){0});
    return file;
}

static int open_archive(const char *path, err_t *err)
{
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        err_errno(err, "cannot read %s", path);
    return file;
}

static bool run_build(const args_t *args, err_t *err)
{
    const char *name = args_value(args, "name"), *archive = args_value(args, "from-oci-archive");
    const char *platform = args_value(args, "platform"), *root = args_value(args, "output-dir");
    autostore local_store_t store = {.root = str_empty(root) ? NULL : path_absolute(root)};
    if (str_empty(name))
        return err_set(err, "give the image a name with --name");
    if (!oci_tag_check(name, err) || (!str_empty(platform) && !oci_platform_check(platform, err)) ||
        (!store.root && !image_store_find(args, NULL, &store, err)))
        return false;
    for (const char *const *flag = STRINGS("initramfs", "build-tools-version"); *flag; flag++)
        if (args_value(args, *flag))
            out_warn("--%s has no effect: the server brings the init and the agent", *flag);
    autoclose int file = str_empty(archive) ? build(args, err) : open_archive(archive, err);
    autostrv strv_t arguments = {0};
    strv_add(&arguments, "load");
    oci_tool_flag(&arguments, "tag", name);
    oci_tool_flag(&arguments, "platform", platform);
    oci_tool_flag(&arguments, "ref", args_value(args, "source-ref"));
    autojson json_t *result =
        file < 0 ? NULL : image_store_run(&store, strv_view(&arguments), file, err);
    if (!result)
        return false;
    const char *digest = json_string_value(json_array_get(json_object_get(result, "added"), 0));
    autojson json_t *details = json_pack("{ss}", "digest", digest);
    out_changed(&(change_t){"built", name, NULL, details}, "Built image '%s' (%.19s) in %s", name,
                digest, store.root);
    return true;
}

const args_command_t image_build_command = {
    .name = "build",
    .operands = "[DIR]",
    .summary = "Build an image from a Dockerfile, with docker buildx, podman or buildah",
    .details = "The image goes into the store of this machine's server, so run it as the user\n"
               "that runs that. --config names its server.yaml.",
    .flags = ARGS_FLAGS({"name", 'n', "TAG", "What to call it (required)"},
                        {"file", 'f', "FILE", "Default: Dockerfile.shed, else Dockerfile"},
                        {"target", 0, "STAGE", "The stage to build"},
                        {"platform", 0, "PLATFORM", "Such as linux/arm64 (default: this one)"},
                        {"from-oci-archive", 0, "FILE", "Take this instead of building"},
                        {"source-ref", 0, "REF", "Let it stand for this reference too"},
                        {"output-dir", 0, "DIR", "Put it in this store instead"},
                        {"initramfs", 0, "FILE", NULL}, {"build-tools-version", 0, "VERSION", NULL},
                        {"force", 0, NULL, NULL}),
    .examples = "shed image build --name dev\nshed image build -n dev --from-oci-archive dev.tar",
    .run = run_build,
};
