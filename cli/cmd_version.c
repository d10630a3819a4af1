// The version command.
#include "base/version.h"
#include "cli/commands.h"
#include "cli/output.h"

static bool run_version(UNUSED const args_t *args, UNUSED err_t *err)
{
    if (out_is_json()) {
        autojson json_t *version = json_pack("{s:s,s:s,s:s}", "version", shed_version, "git_commit",
                                             shed_commit, "build_date", shed_build_date);
        out_json(version);
    }
    out_line("shed %s", shed_version);
    if (out_verbosity() > 0) {
        out_line("Commit: %s", shed_commit);
        out_line("Built:  %s", shed_build_date);
    }
    return true;
}

const args_command_t version_command = {
    .name = "version",
    .summary = "Show the version",
    .examples = "shed version\n"
                "shed version -v",
    .run = run_version,
};
