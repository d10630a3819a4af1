#include "extensions/proxy/host/pages.h"

#include <http_parser.h>
#include <string.h>

#include "base/text.h"

enum {
    FACT_MAX = 500
};

static const struct {
    int status;
    const char *code, *title, *advice; // the last is HTML
} pages[] = {
    [PAGE_BAD_REQUEST] = {400, "BAD_REQUEST", "The request is malformed",
                          "Send HTTP/1.1 with one <code>Host</code> header and a path."},
    [PAGE_FOREIGN_PAGE] = {403, "FOREIGN_ORIGIN", "Another site made this request",
                           "If you trust that site, add it to <code>trusted_origins</code> in the "
                           "proxy's config."},
    [PAGE_NOT_LOCAL] = {403, "NOT_LOCAL", "This name is for the proxy's own machine",
                        "From elsewhere, use a route that the shed registers."},
    [PAGE_PRIVATE_PORT] = {403, "PRIVATE_PORT", "This port is for the shed's own use",
                           "Serve on a port other than 498 and 499."},
    [PAGE_NO_ROUTE] = {404, "NO_ROUTE", "No shed has this name",
                       "Run <code>prox up</code> in the shed, or use a name like "
                       "<code>3000.NAME.localhost</code>. <code>shed-ext-proxy-host status</code> "
                       "lists the routes."},
    [PAGE_NO_SHED] = {404, "SHED_NOT_FOUND", "There is no such shed",
                      "<code>shed list</code> shows those that exist."},
    [PAGE_SLOW_REQUEST] = {408, "REQUEST_TIMEOUT", "The request never finished", "Send it again."},
    [PAGE_LARGE_HEAD] = {431, "HEADERS_TOO_LARGE", "The request's headers are too large",
                         "Clearing this site's cookies may help."},
    [PAGE_NO_SERVICE] = {502, "CONNECT_FAILED", "Nothing answers on this port",
                         "Start the service in the shed, and reload. <code>shed ports</code> shows "
                         "where a shed listens."},
    [PAGE_BAD_RESPONSE] = {502, "BAD_RESPONSE", "The service gave no proper answer",
                           "Check that it speaks plain HTTP on this port, and see its log."},
    [PAGE_NO_SERVER] = {502, "SERVER_UNREACHABLE", "The shed server cannot be reached",
                        "Check that it runs. The proxy's log has the cause."},
    [PAGE_STOPPED] = {503, "SHED_NOT_RUNNING", "The shed is not running",
                      "Start it with <code>shed start</code>, and reload."},
    [PAGE_UNHEALTHY] = {503, "ROUTE_UNHEALTHY", "The shed has stopped reporting",
                        "Check that it runs, and that <code>prox</code> and "
                        "<code>shed-ext-proxy</code> run in it."},
    [PAGE_BUSY] = {503, "BUSY", "Too many connections are open", "Try again in a moment."},
    [PAGE_TIMEOUT] = {504, "TIMEOUT", "The service did not answer in time",
                      "See its log. If it needs longer, raise <code>response_timeout</code> in the "
                      "proxy's config."},
    [PAGE_UNRESPONSIVE] =
        {504, "SHED_UNRESPONSIVE", "The shed has stopped answering",
         "See <code>shed logs</code>. If it does not recover, stop it and start it again."},
};

static const char style[] =
    ":root{color-scheme:light dark}"
    "body{font:1rem/1.5 system-ui,sans-serif;max-width:36rem;margin:12vh auto 2rem;"
    "padding:0 1.25rem;overflow-wrap:anywhere}"
    "h1{font-size:1.5rem;line-height:1.25;margin:.25rem 0 1.25rem}"
    "header,dt{opacity:.7}"
    "dl{display:grid;grid-template-columns:max-content 1fr;gap:.25rem 1rem}"
    "dd{margin:0}"
    "code{white-space:nowrap;font-size:.9em;background:#8882;border-radius:.25em;padding:.1em "
    ".3em}";

static void put_fact(buf_t *html, const char *label, const char *text)
{
    if (!text || !*text)
        return;
    autofree char *clean = text_clean(text, strnlen(text, FACT_MAX), TEXT_ONE_LINE);
    buf_printf(html, "<dt>%s</dt><dd>", label);
    for (const char *at = clean; *at; at++) {
        if (strchr("<>&\"'", *at))
            buf_printf(html, "&#%d;", *at);
        else
            buf_append(html, at, 1);
    }
    buf_puts(html, "</dd>\n");
}

void page_write(buf_t *out, page_t page, const page_facts_t *facts, bool head_only)
{
    int status = pages[page].status;
    autobuf buf_t html = {0};
    buf_printf(&html,
               "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n"
               "<meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n"
               "<title>%s - shed</title>\n<style>%s</style>\n"
               "<header>shed proxy &middot; %d %s</header>\n<h1>%s</h1>\n<dl>\n",
               pages[page].title, style, status, http_status_str(status), pages[page].title);
    autofree char *port = facts->port ? xasprintf("%d", facts->port) : NULL;
    put_fact(&html, "Host", facts->host);
    put_fact(&html, "Shed", facts->shed);
    put_fact(&html, "Port", port);
    put_fact(&html, "Cause", facts->cause);
    buf_printf(&html, "</dl>\n<p>%s</p>\n</html>\n", pages[page].advice);
    buf_printf(out,
               "HTTP/1.1 %d %s\r\nX-Shed-Error: %s\r\nContent-Type: text/html; charset=utf-8\r\n"
               "Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'\r\n"
               "X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n"
               "Connection: close\r\nContent-Length: %zu\r\n\r\n%s",
               status, http_status_str(status), pages[page].code, buf_len(&html),
               head_only ? "" : buf_data(&html));
}
