#include "agent/path_capture.h"

#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "agent/hook_run.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"

#define PROFILE_DIR "/etc/profile.d"
#define PROFILE PROFILE_DIR "/shed-installed-tools.sh"
#define PATH_BYTES_MAX (32 * KIB)
#define TIMEOUT_MS (30 * SECOND_MS)

// The answer has a descriptor of its own, since a profile may print anything.
static void ask_bash(const void *answer)
{
    if (dup2(*(const int *)answer, 9) < 0)
        return;
    execlp("bash", "bash", "--login", "-i", "-c", "printf %s \"$PATH\" >&9", NULL);
    _exit(0);
}

// In a process of its own, so that a timeout spares the daemons that the hook has left.
static bool read_path(const account_t *account, const char *folder, buf_t *path, err_t *err)
{
    autoclose int answer = memfd_create("path", MFD_CLOEXEC);
    pid_t pid = answer < 0 ? -1 : fork();
    if (pid == 0)
        _exit(hook_run(&(hook_run_t){account, folder, ask_bash, &answer, TIMEOUT_MS, -1, false}));
    int status;
    if (pid < 0 || waitpid(pid, &status, 0) < 0)
        return err_errno(err, "cannot run bash");
    if (status != 0)
        return err_set(err, "an interactive bash failed, or took over 30 s; check ~/.bashrc");
    lseek(answer, 0, SEEK_SET);
    return buf_read(path, answer, PATH_BYTES_MAX) < (ssize_t)PATH_BYTES_MAX ||
           err_set(err, "it is longer than 32 KiB");
}

bool path_capture(const account_t *account, const char *folder, err_t *err)
{
    autobuf buf_t answer = {0};
    if (!read_path(account, folder, &answer, err))
        return false;
    autofree char *path = buf_take(&answer);
    autostrv strv_t folders = {0};
    for (char *rest = path; rest;) {
        const char *each = strsep(&rest, ":");
        if (*each == '/' && !strv_has(&folders, each))
            strv_add(&folders, each);
    }
    if (folders.count == 0)
        return true;
    autofree char *joined = strv_join(&folders, ":");
    autofree char *quoted = text_shell_quote(joined), *home = text_shell_quote(account->home);
    autofree char *script =
        xasprintf("# The PATH of an interactive shell, as the install hook left it.\n"
                  "if [ \"$HOME\" = %s ]; then\n    export PATH=%s\"${PATH:+:$PATH}\"\nfi\n",
                  home, quoted);
    mkdir(PROFILE_DIR, 0755);
    return file_replace(PROFILE, script, strlen(script), 0644, err);
}
