#include "base/rlimit.h"

#include <sys/resource.h>

// A Mac's hard limit is infinite, and it may refuse a soft one past a maximum of its own.
void rlimit_raise_files(void)
{
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) != 0)
        return;
    rlim_t wanted = files.rlim_max;
    while (wanted > files.rlim_cur &&
           setrlimit(RLIMIT_NOFILE, &(struct rlimit){wanted, files.rlim_max}) != 0)
        wanted /= 2;
}
