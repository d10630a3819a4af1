shed_room(shed_vsock shed_base shed_confine)
shed_program(shed-vsock shed_vsock)
