#include "extensions/proxy/host/guard.h"

#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"
#include "extensions/proxy/host/hostname.h"

static bool parse_direct(const char *name, target_t *target)
{
    if (!hostname_begins_with_port(name) || name[0] == '0')
        return false;
    const char *start = strchr(name, '.') + 1, *end = strchr(start, '.');
    if (!str_equal(end, ".localhost"))
        return false;
    autofree char *number = xstrndup(name, (size_t)(start - 1 - name));
    autofree char *shed = xstrndup(start, (size_t)(end - start));
    int64_t port;
    err_t err;
    if (!text_to_int(number, 1, UINT16_MAX, &port) || !name_check_shed(shed, &err))
        return false;
    snprintf(target->shed, sizeof target->shed, "%s", shed);
    target->port = (int)port;
    return true;
}

// A person follows a link, and the page that had it learns nothing.
static bool is_visit(const flow_t *request)
{
    return request->parser.method == HTTP_GET &&
           str_equal(flow_field(request, "Sec-Fetch-Mode"), "navigate") &&
           str_equal(flow_field(request, "Sec-Fetch-Dest"), "document");
}

static bool is_trusted(const proxy_config_t *config, const char *url, const char *host,
                       const char *shed)
{
    const char *mark = strstr(url, "://");
    if (!mark)
        return false;
    size_t start = (size_t)(mark - url) + strlen("://");
    autofree char *origin = xstrndup(url, start + strcspn(url + start, "/?#"));
    autofree char *name = hostname_from_header(origin + start);
    // Any port of this machine answers to the shed's names, but only ours is sure to be that shed.
    return strv_has(&config->trusted_origins, origin) ||
           (hostname_of_shed(name, shed) &&
            str_equal(strrchr(origin + start, ':'), strrchr(host, ':')));
}

static bool is_from_foreign_page(const proxy_config_t *config, const flow_t *request,
                                 const char *shed)
{
    const char *site = flow_field(request, "Sec-Fetch-Site");
    if (str_equal(site, "same-origin") || str_equal(site, "none") || is_visit(request))
        return false;
    const char *source = flow_field(request, "Origin");
    source = source ? source : flow_field(request, "Referer");
    return source ? !is_trusted(config, source, flow_field(request, "Host"), shed) : site != NULL;
}

static bool refuse(page_t *refusal, page_t page)
{
    *refusal = page;
    return false;
}

bool guard_admit(const proxy_config_t *config, routes_t *routes, const flow_t *request, bool local,
                 target_t *target, page_t *refusal)
{
    autofree char *name = hostname_from_header(flow_field(request, "Host"));
    if (!config->localhost_names || !parse_direct(name, target)) {
        route_state_t state = routes_find(routes, name, clock_steady_ms(), target);
        return state == ROUTE_HEALTHY ||
               refuse(refusal, state == ROUTE_MISSING ? PAGE_NO_ROUTE : PAGE_UNHEALTHY);
    }
    if (!local)
        return refuse(refusal, PAGE_NOT_LOCAL);
    if (port_is_private(target->port))
        return refuse(refusal, PAGE_PRIVATE_PORT);
    return !is_from_foreign_page(config, request, target->shed) ||
           refuse(refusal, PAGE_FOREIGN_PAGE);
}
