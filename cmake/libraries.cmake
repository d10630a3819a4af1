# Outside libraries, each as a target named PkgConfig::NAME.
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
set(linux_libraries slirp libseccomp)
if(SHED_POSIX)
  set(linux_libraries)
endif()
foreach(library libczmq libzmq libmicrohttpd libssh jansson yaml-0.1 libcrypto libssl libcurl
                libarchive libzstd zlib
                ${linux_libraries})
  pkg_check_modules(${library} REQUIRED QUIET IMPORTED_TARGET GLOBAL ${library})
  # CMake turns "-isystem FOLDER" into an include folder only on its first run. Left alone, the
  # second run would change every command line, and so build everything again.
  if(${library}_CFLAGS_OTHER MATCHES "-isystem")
    string(REGEX MATCHALL "-isystem;[^;]+" folders "${${library}_CFLAGS_OTHER}")
    set(options ${${library}_CFLAGS_OTHER})
    list(REMOVE_ITEM options ${folders})
    list(REMOVE_ITEM folders -isystem)
    set_property(TARGET PkgConfig::${library} PROPERTY INTERFACE_COMPILE_OPTIONS ${options})
    set_property(TARGET PkgConfig::${library} APPEND PROPERTY INTERFACE_INCLUDE_DIRECTORIES
                 ${folders})
  endif()
endforeach()
pkg_search_module(msgpack REQUIRED QUIET IMPORTED_TARGET GLOBAL msgpack-c msgpack)
# libev ships no pkg-config file.
find_library(EV_LIBRARY ev REQUIRED)
# Nor does http-parser.
find_library(HTTP_PARSER_LIBRARY http_parser REQUIRED)
if(NOT SHED_POSIX) # only the static programs need it
  find_library(HTTP_PARSER_ARCHIVE libhttp_parser.a REQUIRED)
endif()
