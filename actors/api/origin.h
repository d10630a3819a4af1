// Keeps web pages from using the API through their visitor's browser.
//
// A page of another site is known by what the browser says about it. A page whose own name has been
// pointed at this server (DNS rebinding) is known by that name, in the Host header.
#pragma once

#include "base/err.h"
#include "base/strv.h"

// A request's headers. Any may be NULL.
typedef struct {
    const char *host, *origin, *referer, *fetch_site;
} provenance_t;

// Adds what this machine is called, without asking DNS.
void origin_own_names(strv_t *names);
// The same from a host name, and the text of /etc/hosts and /etc/resolv.conf.
void origin_derive_names(const char *hostname, const char *hosts, const char *resolver,
                         strv_t *names);
// Addresses and localhost need not be among `names`, where "*.DOMAIN" is any name below DOMAIN.
bool origin_check(const strv_t *names, const provenance_t *request, err_t *err);
