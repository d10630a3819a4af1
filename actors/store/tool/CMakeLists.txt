shed_room(shed_image shed_layout PkgConfig::libcurl PkgConfig::libarchive)
shed_program(shed-image shed_image)
add_dependencies(shed-image shed-flatten)
