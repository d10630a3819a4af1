shed_room(shed_cli shed_proto shed_sdk)
shed_program(shed shed_cli)
