// What a listener needs of its server.
#pragma once

#include "base/http.h"
#include "extensions/sdk/error.h"

// The URL of one of a namespace's routes. The caller frees it.
char *host_route(const shed_host_t *host, const char *namespace, const char *route);
// Every request to the server passes through here, and gets its limits and a connection.
void host_exchange(shed_host_t *host, http_request_t request, http_response_t *response);
// Makes an error of a response that is not the wanted one. Returns false.
bool host_explain(const shed_host_t *host, const http_response_t *response, shed_error_t **error);
