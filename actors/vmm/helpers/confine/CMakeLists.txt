shed_room(shed_confine shed_base PkgConfig::libseccomp)
