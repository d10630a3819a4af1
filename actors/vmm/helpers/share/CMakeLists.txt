shed_room(shed_share shed_confine PkgConfig::libseccomp)
shed_program(shed-share shed_share)
