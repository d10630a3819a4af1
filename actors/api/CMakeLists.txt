shed_room(shed_api shed_runtime PkgConfig::libmicrohttpd)
