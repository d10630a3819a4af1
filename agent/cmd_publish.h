// `shed-agent publish`: one message to the bus, from a shell.
#pragma once

// Takes the NULL-terminated arguments after "publish", and returns the exit status.
int cmd_publish_main(char **arguments);
