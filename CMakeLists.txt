cmake_minimum_required(VERSION 3.20)
project(shed VERSION 0.1.0 LANGUAGES C)

option(SHED_SANITIZE "Build the host's programs and the unit tests with ASan and UBSan" OFF)
option(SHED_TESTS "Build the tests" ON)

include(cmake/toolchain.cmake)
include(cmake/libraries.cmake)
include(cmake/install.cmake)
include(cmake/rooms.cmake)

add_subdirectory(base)
add_subdirectory(proto)
add_subdirectory(actors)
add_subdirectory(extensions)
add_subdirectory(agent)
add_subdirectory(cli)
add_subdirectory(packaging)

if(SHED_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
