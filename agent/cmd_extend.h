// `shed-agent extend NAMESPACE...`: takes the bundled extensions' program from stdin, and has it
// install those that are named. The server runs it as root.
#pragma once

// `argv` is the agent's own.
int cmd_extend_main(char **argv);
