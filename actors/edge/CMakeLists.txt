shed_room(shed_edge shed_runtime)
