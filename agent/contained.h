// Process 1 of a container: the steps that take it from runc's root to the shed's own.
#pragma once

// Takes the NULL-terminated arguments after "container-init": the folder that is to be the root,
// the words of a VM's kernel command line as one argument, and then a port for each inherited
// listening socket, from descriptor 3 on. Returns an exit status, and only on failure.
int contained_main(char **arguments);
