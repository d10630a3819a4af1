# Of the CLI it takes the dialer, so that it reaches a shed just as a tunnel does.
shed_room(shed_proxy shed_cli shed_sdk)
shed_program(shed-ext-proxy-host shed_proxy)
