#include "base/env.h"

#include <string.h>
#include <unistd.h>

void env_inherit(strv_t *env)
{
    size_t given = env->count;
    for (char **entry = environ; *entry; entry++) {
        bool replaced = false;
        for (size_t i = 0; i < given; i++)
            replaced |= strncmp(*entry, env->items[i], strcspn(env->items[i], "=") + 1) == 0;
        if (!replaced)
            strv_add(env, *entry);
    }
}
