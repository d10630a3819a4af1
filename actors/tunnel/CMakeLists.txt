shed_room(shed_tunnel shed_runtime)
