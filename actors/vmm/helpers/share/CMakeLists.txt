shed_room(shed_share shed_base PkgConfig::libseccomp)
shed_program(shed-share shed_share)
