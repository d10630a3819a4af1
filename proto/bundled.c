#include "proto/bundled.h"

#include "base/strv.h"

bool extension_is_bundled(const char *namespace)
{
    for (const char *const *each =
             STRINGS(NAMESPACE_SSH, NAMESPACE_AWS, NAMESPACE_DOCKER, NAMESPACE_PROXY);
         *each; each++)
        if (str_equal(*each, namespace))
            return true;
    return false;
}
