#include "actors/backends.h"

#include "actors/vmm/vz/vz.h"

#ifdef SHED_POSIX
static const driver_t *const drivers[] = {&vz_driver, NULL};

static const driver_t *detect(UNUSED const server_config_t *config)
{
    return &vz_driver;
}
#else
#include "actors/vmm/container/container.h"
#include "actors/vmm/firecracker/firecracker.h"
#include "actors/vmm/qemu/qemu.h"

static const driver_t *const drivers[] = {&qemu_driver, &container_driver, &firecracker_driver,
                                          &vz_driver, NULL};

static bool works(const driver_t *driver, const server_config_t *config)
{
    const backend_config_t *block = server_config_backend(config, driver->name);
    const char *how;
    bool fatal = false;
    err_t err;
    return driver->check(block, &how, &err) &&
           (!driver->diagnose || driver->diagnose(block, &fatal, &err) || !fatal);
}

// Always a VM. If none works it is the one that takes least to mend, whose error says how.
static const driver_t *detect(const server_config_t *config)
{
    if (works(&vz_driver, config))
        return &vz_driver;
    return works(&firecracker_driver, config) ? &firecracker_driver : &qemu_driver;
}
#endif

bool backends_choose(server_config_t *config, backends_t *backends, err_t *err)
{
    *backends = (backends_t){.drivers = drivers, .detected = detect(config)};
    config->detected_backend = backends->detected->name;
    backends->fallback = str_equal(config->default_backend, "detect")
                             ? backends->detected
                             : backends_find(backends, config->default_backend);
    return backends->fallback ||
           err_set(err, "%s: default_backend: this build has no backend '%s'; use detect",
                   config->path, config->default_backend);
}
