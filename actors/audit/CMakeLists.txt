shed_room(shed_audit shed_runtime)
