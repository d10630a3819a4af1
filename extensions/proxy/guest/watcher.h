// shed-ext-proxy: tells the host of the routes that prox has in this shed.
#pragma once

#include "extensions/guest/extension.h"

extern const extension_t proxy_extension;
