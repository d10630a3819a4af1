shed_room(shed_cli shed_proto)
shed_program(shed shed_cli)
