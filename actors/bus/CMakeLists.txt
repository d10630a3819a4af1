shed_room(shed_bus shed_runtime)
