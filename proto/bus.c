#include "proto/bus.h"

#include <string.h>

#include "proto/envelope.h"
#include "proto/errors.h"

size_t bus_cost(size_t length)
{
    return length + BUS_WINDOW / 32;
}

bool namespace_check(const char *namespace, err_t *err)
{
    if (str_empty(namespace))
        return err_code(err, ERR_MISSING_NAMESPACE, "a namespace is required");
    size_t length = 0;
    while (namespace[length] > ' ' && namespace[length] <= '~')
        length++;
    if (namespace[length] || length > NAMESPACE_LENGTH_MAX)
        return err_code(err, ERR_INVALID_NAMESPACE,
                        "invalid namespace: use up to %d printable ASCII characters, and no space",
                        NAMESPACE_LENGTH_MAX);
    return !str_starts(namespace, NAMESPACE_RESERVED) ||
           err_code(err, ERR_NAMESPACE_RESERVED,
                    "the namespace '%s' is reserved; choose one that does not begin with '%s'",
                    namespace, NAMESPACE_RESERVED);
}
