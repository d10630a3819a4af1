shed_room(shed_layout shed_proto)
