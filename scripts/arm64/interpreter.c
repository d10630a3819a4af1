// The kernel's interpreter for arm64 programs while an image is cross-built: see emulate.
//
// Installing packages is mostly shells, Perl and decompression, whose results are the same on any
// processor. Where TOOLS/native has this machine's copy of a program, that runs; the rest is
// emulated.
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

// The programs run in a chroot; the first process of their namespace does not.
#define OUTSIDE "/proc/1/root"
#ifndef TOOLS
#define TOOLS "" // emulate gives the folder
#endif

enum {
    MOST_ADDED = 8,
    CANNOT_RUN = 126
};

// The name of a program in the image's /usr/bin or /bin, after links; NULL for any other.
static const char *system_name(const char *path)
{
    static char real[PATH_MAX];
    if (!realpath(path, real))
        return NULL;
    char *slash = strrchr(real, '/');
    *slash = '\0';
    return strcmp(real, "/usr/bin") == 0 || strcmp(real, "/bin") == 0 ? slash + 1 : NULL;
}

// The kernel gives the program's path, and then its whole argv.
int main(int argc, char **argv)
{
    if (argc < 3)
        return CANNOT_RUN;
    const char *name = system_name(argv[1]), *command[argc + MOST_ADDED];
    char native[PATH_MAX];
    snprintf(native, sizeof native, "%s/native/%s", OUTSIDE TOOLS, name ? name : "");
    int count = 0;
    if (name && access(native, X_OK) == 0) {
        command[count++] = OUTSIDE TOOLS "/lib/ld.so";
        command[count++] = "--library-path";
        command[count++] = OUTSIDE TOOLS "/lib";
        command[count++] = "--argv0";
        command[count++] = argv[2];
        command[count++] = native;
        if (strcmp(name, "perl") == 0)
            command[count++] = "-I" OUTSIDE TOOLS "/perl-base";
    } else {
        command[count++] = OUTSIDE TOOLS "/qemu";
        command[count++] = "-0";
        command[count++] = argv[2];
        command[count++] = argv[1];
    }
    for (int i = 3; i <= argc; i++)
        command[count++] = argv[i];
    execv(command[0], (char **)command);
    perror(command[0]);
    return CANNOT_RUN;
}
