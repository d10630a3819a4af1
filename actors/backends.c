#include "actors/backends.h"

#include "actors/vmm/container/container.h"
#include "actors/vmm/qemu/qemu.h"

static const driver_t *const drivers[] = {&qemu_driver, &container_driver, NULL};

bool backends_choose(const server_config_t *config, backends_t *backends, err_t *err)
{
    *backends = (backends_t){.drivers = drivers, .detected = &qemu_driver};
    backends->fallback = str_equal(config->default_backend, "detect")
                             ? backends->detected
                             : backends_find(backends, config->default_backend);
    return backends->fallback ||
           err_set(err, "%s: default_backend: this build has no backend '%s'; use detect",
                   config->path, config->default_backend);
}
