#include "agent/sudo.h"

#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "agent/account.h"
#include "base/strv.h"

#define SYSTEM_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

typedef struct {
    const char *user;
    bool shell, login;
    char **command;
} order_t;

bool sudo_is_called(const char *program)
{
    return getauxval(AT_SECURE) || str_equal(program, "sudo") ||
           (program && str_ends(program, "/sudo"));
}

const char *sudo_find_real(void)
{
    static const char *const places[] = {"/usr/bin/sudo", "/bin/sudo"};
    for (size_t i = 0; i < ARRAY_LEN(places); i++)
        if (access(places[i], X_OK) == 0)
            return places[i];
    return NULL;
}

static bool check_caller(err_t *err)
{
    account_t caller;
    if (!account_load("/etc", GUEST_USER, &caller, err))
        return false;
    bool allowed = getuid() == 0 || getuid() == caller.uid;
    account_free(&caller);
    return allowed || err_set(err, "only the user " GUEST_USER " may use it");
}

static bool parse(char **argv, order_t *order, err_t *err)
{
    int argc = 0;
    while (argv[argc])
        argc++;
    opterr = 0;
    int letter;
    while ((letter = getopt(argc, argv, "+EHnisu:")) != -1 && letter != '?') {
        order->user = letter == 'u' ? optarg : order->user;
        order->login |= letter == 'i';
        order->shell |= letter == 'i' || letter == 's';
    }
    order->command = argv + optind;
    return (letter == -1 && (*order->command || order->shell)) ||
           err_set(err, "usage: sudo [-EHnis] [-u USER] [NAME=VALUE]... COMMAND...\n"
                        "This is shed's stand-in; install sudo for the rest.");
}

static bool become(const order_t *order, err_t *err)
{
    account_t account;
    if (!account_load("/etc", order->user, &account, err))
        return false;
    bool known = str_equal(account.name, order->user);
    bool changed = known && account_become(&account);
    account_set_variables(&account);
    if (changed && order->login && chdir(account.home) != 0)
        fprintf(stderr, "sudo: cannot enter %s\n", account.home);
    account_free(&account);
    return changed || (known ? err_errno(err, "cannot become %s", order->user)
                             : err_set(err, "there is no user %s", order->user));
}

static void execute(const order_t *order, err_t *err)
{
    const char *path = getenv("PATH"), *shell = getenv("SHELL");
    autofree char *longer = xasprintf("%s%s" SYSTEM_PATH, path ? path : "", path ? ":" : "");
    setenv("PATH", longer, true);
    char **command = order->command;
    for (; *command && strcspn(*command, "=") < strcspn(*command, "/"); command++)
        putenv(*command);
    autostrv strv_t argv = {0};
    if (order->shell || !*command)
        strv_add(&argv, shell ? shell : "/bin/sh");
    if (order->login)
        strv_add(&argv, "-l");
    if (order->shell && *command)
        strv_extend(&argv, STRINGS("-c", "exec \"$@\"", "sh"));
    strv_extend(&argv, (const char *const *)command);
    execvp(argv.items[0], argv.items);
    err_errno(err, "cannot run '%s'", argv.items[0]);
}

int sudo_main(char **argv)
{
    err_t err;
    order_t order = {.user = "root"};
    const char *real = sudo_find_real();
    // It has been installed since the boot.
    if (real && setuid(getuid()) == 0)
        execv(real, argv);
    if (check_caller(&err) && parse(argv, &order, &err) && become(&order, &err))
        execute(&order, &err);
    fprintf(stderr, "sudo: %s\n", err.text);
    return 1;
}
