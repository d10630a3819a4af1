#include "agent/hook.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "agent/hook_run.h"
#include "agent/path_capture.h"
#include "base/file.h"
#include "base/text.h"
#include "proto/provision.h"

#define LOG_DIR "/var/log/shed"

enum {
    FIRST_LINE_BYTES = 256, // as much as the kernel reads of "#!"
    MISUSED = 2,
};

static int print_file(const char *path)
{
    struct stat status;
    if (stat(path, &status) != 0 && (errno == ENOENT || errno == ENOTDIR))
        return PROVISION_ABSENT;
    err_t err;
    autobuf buf_t content = {0};
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        err_set(&err, "%s is not a file", path);
    else if (file_read(path, PROVISION_FILE_MAX, &content, &err))
        return fd_write_all(STDOUT_FILENO, buf_data(&content), buf_len(&content)) ? 0 : 1;
    fprintf(stderr, "%s\n", err.text);
    return 1;
}

// A shell reports these mistakes as "not found", and blames the script.
static bool check_first_line(const char *script, err_t *err)
{
    char line[FIRST_LINE_BYTES] = {0};
    autoclose int fd = open(script, O_RDONLY | O_CLOEXEC);
    if (fd < 0 || read(fd, line, sizeof line - 1) < 0)
        return err_errno(err, "cannot read %s", script);
    line[strcspn(line, "\n")] = '\0';
    if (str_starts(line, "\xEF\xBB\xBF") || str_starts(line, "\xFF\xFE") || str_ends(line, "\r"))
        return err_set(err,
                       "%s has a byte-order mark or Windows line ends; save it as plain UTF-8 "
                       "with LF line ends",
                       script);
    if (!str_starts(line, "#!"))
        return true;
    char *interpreter = text_trim(line + strlen("#!"));
    interpreter[strcspn(interpreter, " \t")] = '\0';
    return !*interpreter || access(interpreter, X_OK) == 0 ||
           err_set(err, "%s needs %s, which this shed does not have", script, interpreter);
}

static bool prepare_script(const char *script, err_t *err)
{
    struct stat status;
    if (stat(script, &status) != 0)
        return err_errno(err, "cannot find the script %s", script);
    if (!S_ISREG(status.st_mode))
        return err_set(err, "the script %s is not a file", script);
    if (access(script, X_OK) != 0 && chmod(script, (status.st_mode & 07777) | S_IXUSR) != 0)
        return err_errno(err, "cannot make %s executable", script);
    return check_first_line(script, err);
}

static void execute_script(const void *script)
{
    err_t err;
    if (prepare_script(script, &err)) {
        execlp("bash", "bash", "--login", "-c", "\"$1\"", "bash", script, NULL);
        execl("/bin/sh", "sh", "-l", "-c", "\"$1\"", "sh", script, NULL);
        err_set(&err, "cannot run %s: this shed has neither bash nor /bin/sh",
                (const char *)script);
    }
    hook_say(-1, "%s", err.text);
}

// A new file, as a daemon of the last run may still be writing to the old one.
static int open_log(const char *name)
{
    autofree char *path = path_join(LOG_DIR, name);
    for (const char *const *folder = STRINGS("/var", "/var/log", LOG_DIR); *folder; folder++)
        mkdir(*folder, 0755);
    unlink(path);
    int log = open(path, O_WRONLY | O_CREAT | O_EXCL | O_APPEND | O_CLOEXEC, 0644);
    if (log < 0)
        hook_say(-1, "cannot write %s: %s", path, strerror(errno));
    return log;
}

static void conclude_install(const hook_run_t *run, int code)
{
    autoclose int state = open_log(".provision_state");
    if (code == 0)
        dprintf(state, "install_ran=true\n");
    else if (code < 0)
        dprintf(state, "error=the install hook ran out of time\n");
    else
        dprintf(state, "error=the install hook failed with status %d\n", code);
    err_t err;
    if (code == 0 && !path_capture(run->account, run->folder, &err))
        hook_say(run->log, "cannot save the PATH for later logins: %s", err.text);
}

static int run_script(const char *name, int64_t timeout_ms, const char *folder, const char *script)
{
    autofree char *log_name = xasprintf("%s.log", name);
    autoclose int log = open_log(log_name);
    err_t err;
    account_t account;
    if (!account_load("/etc", GUEST_USER, &account, &err)) {
        hook_say(log, "%s", err.text);
        return 1;
    }
    autofree char *path = *script == '/' ? xstrdup(script) : path_join(folder, script);
    const hook_run_t run = {&account, folder, execute_script, path, timeout_ms, log, true};
    int code = hook_run(&run);
    if (str_equal(name, "install"))
        conclude_install(&run, code);
    account_free(&account);
    return code < 0 ? HOOK_TIMED_OUT : code;
}

int hook_main(char *const *arguments)
{
    size_t count = 0;
    while (arguments[count])
        count++;
    int64_t timeout_ms;
    if (count == 2 && str_equal(arguments[0], "read"))
        return print_file(arguments[1]);
    if (count == 5 && str_equal(arguments[0], "run") &&
        text_to_int(arguments[2], 1, INT32_MAX, &timeout_ms))
        return run_script(arguments[1], timeout_ms, arguments[3], arguments[4]);
    fputs("shed-agent hook is for the server to run\n", stderr);
    return MISUSED;
}
