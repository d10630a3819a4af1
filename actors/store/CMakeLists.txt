shed_room(shed_store shed_runtime)
