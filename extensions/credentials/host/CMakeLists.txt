pkg_check_modules(expat REQUIRED QUIET IMPORTED_TARGET GLOBAL expat)
shed_room(shed_credentials shed_credentials_wire shed_sdk PkgConfig::libssh PkgConfig::expat)
shed_program(shed-host-agent shed_credentials)
