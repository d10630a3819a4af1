#include "cli/consent.h"

#include "cli/output.h"

bool consent_possible(const args_t *args, err_t *err)
{
    return !out_is_json() || args_count(args, "force") ||
           err_set(err, "--json cannot ask whether you are sure; add --force");
}

bool consent_given(const args_t *args, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *question = xvasprintf(format, arguments);
    va_end(arguments);
    if (args_count(args, "force") || out_confirm("%s", question))
        return true;
    out_line("Cancelled. To go ahead without being asked, add --force.");
    return false;
}
