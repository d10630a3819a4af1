shed_room(shed_runtime shed_proto PkgConfig::libczmq PkgConfig::libzmq)
