shed_room(shed_fuse shed_confine shed_proto)
shed_program(shed-fuse shed_fuse)
