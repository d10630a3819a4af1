shed_room(shed_image shed_layout shed_tar PkgConfig::libcurl)
shed_program(shed-image shed_image)
add_dependencies(shed-image shed-flatten)
