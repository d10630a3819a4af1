#include "proto/proxy.h"

#include <inttypes.h>
#include <string.h>

#include "base/text.h"

static bool is_made_of(const char *text, const char *alphabet)
{
    return !str_empty(text) && text[strspn(text, alphabet)] == '\0';
}

static bool read_number(const char *text, int64_t min, int64_t max, int64_t *value)
{
    return is_made_of(text, "0123456789") && text_to_int(text, min, max, value);
}

bool port_parse(const char *text, int *port)
{
    int64_t value;
    if (!read_number(text, 1, PORT_MAX, &value))
        return false;
    *port = (int)value;
    return true;
}

void port_set_add(port_set_t *set, int port)
{
    set->bits[port / 8] |= 1U << (port % 8);
}

bool port_set_has(const port_set_t *set, int port)
{
    return set->bits[port / 8] & (1U << (port % 8));
}

int port_set_next(const port_set_t *set, int port)
{
    while (++port <= PORT_MAX)
        if (port_set_has(set, port))
            return port;
    return 0;
}

void proxy_accept_append(buf_t *out, const proxy_accept_t *accepted)
{
    buf_printf(out, "ACCEPT %" PRId64 " %s %d\n", accepted->id, accepted->address, accepted->port);
}

bool proxy_accept_parse(const char *line, proxy_accept_t *accepted)
{
    autofree char *copy = xstrdup(line);
    char *rest = copy;
    if (!str_equal(strsep(&rest, " "), "ACCEPT") ||
        !read_number(strsep(&rest, " "), 0, INT64_MAX, &accepted->id))
        return false;
    const char *address = strsep(&rest, " ");
    int64_t port;
    if (!(str_equal(address, "local") || is_made_of(address, "0123456789abcdef.:")) ||
        strlen(address) >= sizeof accepted->address || !read_number(rest, 0, PORT_MAX, &port))
        return false;
    memcpy(accepted->address, address, strlen(address) + 1);
    accepted->port = (int)port;
    return true;
}

void proxy_ports_append(buf_t *out, const port_set_t *ports)
{
    buf_puts(out, PROXY_PORTS);
    for (int port = 0; (port = port_set_next(ports, port));)
        buf_printf(out, " %d", port);
    buf_puts(out, "\n");
}

bool proxy_ports_parse(const char *line, port_set_t *ports)
{
    *ports = (port_set_t){0};
    autofree char *copy = xstrdup(line);
    char *rest = copy;
    if (!str_equal(strsep(&rest, " "), PROXY_PORTS))
        return false;
    for (int port; rest; port_set_add(ports, port))
        if (!port_parse(strsep(&rest, " "), &port))
            return false;
    return true;
}
