// shed-ext: the guest halves of the bundled extensions. It acts as the one whose name it is called
// by, or is given first.
#include <stdio.h>
#include <string.h>

#include "base/json.h"
#include "base/os.h"
#include "extensions/credentials/guest/programs.h"
#include "extensions/guest/install.h"
#include "extensions/proxy/guest/watcher.h"

static const extension_t *const extensions[] = {
    &ssh_agent_extension,
    &aws_extension,
    &docker_extension,
    &proxy_extension,
};

static int install(char **namespaces)
{
    err_t err;
    account_t user;
    if (!account_load("/etc", GUEST_USER, &user, &err)) {
        fprintf(stderr, "%s\n", err.text);
        return 1;
    }
    int status = 0;
    for (; *namespaces; namespaces++) {
        for (size_t i = 0; i < ARRAY_LEN(extensions); i++) {
            if (str_equal(extensions[i]->namespace, *namespaces) &&
                !install_extension(extensions[i], &user, &err)) {
                fprintf(stderr, "%s: %s\n", *namespaces, err.text);
                status = 1;
            }
        }
    }
    account_free(&user);
    return status;
}

static int run(const extension_t *extension, int argc, char **argv)
{
    const char *name = extension->command.name;
    if (str_equal(argv[1], "version")) {
        printf("%s " SHED_VERSION "\n", name);
        return 0;
    }
    err_t err;
    autoargs args_t args = {.context = (void *)extension};
    if (args_parse(&args, &extension->command, argc, argv, &err) && args_run(&args, &err))
        return 0;
    if (*err.text)
        fprintf(stderr, "%s: %s\n", name, err.text);
    return 1;
}

int main(int argc, char **argv)
{
    // jansson would read /dev/urandom, which stalls while a fresh kernel gathers entropy.
    uint32_t seed;
    os_random(&seed, sizeof seed);
    json_object_seed(seed | 1);

    for (int word = 0; word < 2 && word < argc; word++)
        for (size_t i = 0; i < ARRAY_LEN(extensions); i++)
            if (str_equal(basename(argv[word]), extensions[i]->command.name))
                return run(extensions[i], argc - word, argv + word);
    if (argc > 1 && str_equal(argv[1], "install"))
        return install(argv + 2);
    fputs("Usage: shed-ext PROGRAM [ARGUMENTS]\n\nPrograms:\n", stderr);
    for (size_t i = 0; i < ARRAY_LEN(extensions); i++)
        fprintf(stderr, "  %-26s%s\n", extensions[i]->command.name, extensions[i]->command.summary);
    return 2;
}
