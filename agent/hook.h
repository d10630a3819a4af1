// `shed-agent hook`, through which the server reads a project's provision.yaml and runs its hooks.
//
//   hook read FILE                        prints the file, or exits with PROVISION_ABSENT
//   hook run NAME TIMEOUT_MS DIR SCRIPT   as root: runs the script as the guest's user
#pragma once

int hook_main(char *const *arguments);
