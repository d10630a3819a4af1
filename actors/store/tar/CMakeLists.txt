shed_room(shed_tar shed_base PkgConfig::libarchive PkgConfig::libzstd PkgConfig::zlib)
