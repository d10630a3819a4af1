shed_room(shed_auth shed_runtime PkgConfig::libssh)
