// The answers that the proxy gives itself, when a shed gives none.
#pragma once

#include "base/buf.h"

typedef enum {
    PAGE_BAD_REQUEST,
    PAGE_FOREIGN_PAGE,
    PAGE_NOT_LOCAL,
    PAGE_PRIVATE_PORT,
    PAGE_NO_ROUTE,
    PAGE_NO_SHED,
    PAGE_SLOW_REQUEST,
    PAGE_LARGE_HEAD,
    PAGE_NO_SERVICE,
    PAGE_BAD_RESPONSE,
    PAGE_NO_SERVER,
    PAGE_STOPPED,
    PAGE_UNHEALTHY,
    PAGE_BUSY,
    PAGE_TIMEOUT,
    PAGE_UNRESPONSIVE,
} page_t;

// Whatever is known; the rest is empty. Each string may be anybody's bytes.
typedef struct {
    const char *host, *shed, *cause;
    int port;
} page_facts_t;

// Appends a whole response, which says that the connection will close.
void page_write(buf_t *out, page_t page, const page_facts_t *facts, bool head_only);
