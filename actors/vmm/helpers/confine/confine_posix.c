// Other systems have no seccomp. A helper there is as strong as the user who runs the server.
#include "actors/vmm/helpers/confine/confine.h"

bool confine(UNUSED const char *const *syscalls, UNUSED err_t *err)
{
    return true;
}
