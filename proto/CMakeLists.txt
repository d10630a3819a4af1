shed_room(shed_proto shed_base PkgConfig::msgpack)
