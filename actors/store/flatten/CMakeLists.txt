shed_room(shed_flatten shed_confine PkgConfig::libarchive)
shed_program(shed-flatten shed_flatten)
