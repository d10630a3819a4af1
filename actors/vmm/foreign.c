#include "actors/vmm/foreign.h"

#include <fcntl.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"

#define NOTE_FILE "own-agent"
#define FRESH_MARK "SHED-FRESH-UPPER"
#define AS_ROOT "run() { if [ \"$(id -u)\" = 0 ]; then \"$@\"; else sudo -n \"$@\"; fi; }; "

enum {
    FRESH_MARK_OFFSET = 1024
};

bool foreign_image(const lifecycle_t *shed, const msg_image_ready_t *image)
{
    return image->initrd && !shed->driver->shares_kernel;
}

bool foreign_make_upper(const lifecycle_t *shed, err_t *err)
{
    const instance_t *instance = &shed->instance;
    int64_t bytes = shed->record.upper_size_bytes;
    if (!dir_make(instance->upper_dir, err))
        return false;
    autoclose int fd = open(instance->upper, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    return (fd >= 0 && ftruncate(fd, bytes - bytes % (int64_t)(4 * KIB)) == 0 &&
            pwrite(fd, FRESH_MARK, strlen(FRESH_MARK), FRESH_MARK_OFFSET) > 0 && fsync(fd) == 0) ||
           err_errno(err, "cannot make %s", instance->upper);
}

bool foreign_note(const lifecycle_t *shed, bool foreign, err_t *err)
{
    autofree char *path = path_join(shed->instance.dir, NOTE_FILE);
    if (!foreign)
        return tree_remove(path, err);
    return path_exists(path) || file_replace(path, "", 0, 0600, err);
}

bool foreign_runs(const lifecycle_t *shed)
{
    autofree char *path = path_join(shed->instance.dir, NOTE_FILE);
    return path_exists(path);
}

// That agent makes a missing target, which inside another share would change the host's directory.
static void translate_9p(const json_t *arguments, strv_t *argv)
{
    static const char script[] =
        AS_ROOT "[ -z \"$1\" ] || [ -d \"$1\" ] || { echo \"$1 does not exist\"; exit 1; }; "
                "shift; run \"$@\"";
    const char *target = json_get_string(arguments, "target");
    bool make_target = json_is_true(json_object_get(arguments, "make_target"));
    strv_extend(argv, STRINGS("/bin/sh", "-c", script, "sh", make_target ? "" : target));
    strv_extend(argv, STRINGS("/usr/local/bin/shed-agent", "mount-9p", "--addr",
                              json_get_string(arguments, "address"), "--target", target, "--tag",
                              json_get_string(arguments, "tag")));
    if (json_is_true(json_object_get(arguments, "readonly")))
        strv_add(argv, "--readonly");
}

static bool translate(const driver_t *driver, const char *op, const json_t *arguments, strv_t *argv,
                      err_t *err)
{
    if (str_equal(op, "sync")) {
        const json_t *paths = json_object_get(arguments, "paths");
        strv_extend(argv, paths ? STRINGS("sync", "-f") : STRINGS("sync"));
        for (size_t i = 0; i < json_array_size(paths); i++)
            strv_add(argv, json_string_value(json_array_get(paths, i)));
    } else if (str_equal(op, "poweroff")) {
        // A reboot ends most machines too, and needs no ACPI in their kernel.
        strv_extend(
            argv, STRINGS("/bin/sh", "-c",
                          driver->survives_reboot ? AS_ROOT "run poweroff" : AS_ROOT "run reboot"));
    } else if (str_equal(op, "mount") && str_equal(driver->share_type, SHARE_9P)) {
        translate_9p(arguments, argv);
    } else if (str_equal(op, "mount")) {
        static const char script[] = AS_ROOT
            "run modprobe -q \"$1\"; [ -d \"$3\" ] || "
            "{ [ -n \"$5\" ] && { mkdir -p \"$3\" 2>/dev/null || run mkdir -p \"$3\"; }; }; "
            "run mount -t \"$1\" -o \"$4\" \"$2\" \"$3\"";
        strv_extend(argv,
                    STRINGS("/bin/sh", "-c", script, "sh", json_get_string(arguments, "type"),
                            json_get_string(arguments, "tag"), json_get_string(arguments, "target"),
                            json_is_true(json_object_get(arguments, "readonly")) ? "ro" : "rw",
                            json_is_true(json_object_get(arguments, "make_target")) ? "make" : ""));
    }
    return argv->count ||
           err_set(err, "its image brings the Go shed's agent, which has no way to '%s'", op);
}

bool foreign_control(lifecycle_t *shed, const char *op, const json_t *arguments, int64_t timeout_ms,
                     err_t *err)
{
    autostrv strv_t argv = {0};
    if (!translate(shed->driver, op, arguments, &argv, err))
        return false;
    automsg msg_t *reply = worker_call(
        shed->worker, ACTOR_EDGE,
        MSG(guest_run, .name = shed->record.name, .argv = strv_view(&argv), .working_dir = "/"),
        timeout_ms, err);
    const msg_guest_result_t *result = reply ? MSG_AS(guest_result, reply) : NULL;
    if (!result || result->status == 0)
        return result;
    const bytes_t *words = result->errors.length ? &result->errors : &result->output;
    autofree char *said = text_clean(words->data, words->length, TEXT_ONE_LINE);
    return err_set(err, "'%s' failed in the guest with status %d: %.300s", op, (int)result->status,
                   text_trim(said));
}
