# Outside libraries, each as a target named PkgConfig::NAME.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
foreach(library libczmq libzmq libmicrohttpd libssh jansson yaml-0.1 libcrypto libcurl slirp
                libseccomp)
  pkg_check_modules(${library} REQUIRED QUIET IMPORTED_TARGET GLOBAL ${library})
endforeach()
pkg_search_module(msgpack REQUIRED QUIET IMPORTED_TARGET GLOBAL msgpack-c msgpack)
# libev ships no pkg-config file.
find_library(EV_LIBRARY ev REQUIRED)
