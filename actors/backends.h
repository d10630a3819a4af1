// The backends that this build has.
#pragma once

#include "actors/vmm/vmm.h"

// Lists them, and works out which ones "detect" and `default_backend` mean on this host.
bool backends_choose(server_config_t *config, backends_t *backends, err_t *err);
