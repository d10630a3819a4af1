#include "cli/patience.h"

#include "base/units.h"

bool patience_read(const args_t *args, int64_t *timeout_ms, err_t *err)
{
    const client_config_t *config = cli_config(args->context, err);
    const char *text = args_value(args, "timeout");
    if (!config)
        return false;
    if (text && (!duration_parse(text, timeout_ms) || *timeout_ms > CLIENT_TIMEOUT_MAX_MS))
        return err_set(err, "--timeout must be a duration such as 90s or 20m, up to 24h, not '%s'",
                       text);
    if (!text || *timeout_ms == 0)
        *timeout_ms = config->create_timeout_ms;
    return true;
}

bool patience_is_chosen(const args_t *args)
{
    const cli_t *cli = args->context;
    int64_t configured_ms = 0;
    yaml_as_duration(yaml_get(cli->config->source, "create_timeout"), 0, CLIENT_TIMEOUT_MAX_MS,
                     &configured_ms, &(err_t){0});
    return configured_ms || args_value(args, "timeout");
}
