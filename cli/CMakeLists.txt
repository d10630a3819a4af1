shed_room(shed_cli shed_proto shed_layout shed_sdk)
shed_program(shed shed_cli)
add_dependencies(shed shed-image)
