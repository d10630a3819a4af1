// The extensions that the host has enabled: starts their units, and keeps track of their health.
#pragma once

#include <jansson.h>

#include "agent/settings.h"

// Adds those that a health request's payload lists, and checks them all. None is ever removed.
// `on_change` is called from the loop whenever extensions_health() has news.
void extensions_enable(const settings_t *settings, const char *payload, void (*on_change)(void));
// The `extensions` member of a heartbeat, or NULL if there are none. The caller releases it.
json_t *extensions_health(void);
