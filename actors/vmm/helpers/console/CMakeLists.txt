shed_room(shed_console shed_confine)
shed_program(shed-console shed_console)
