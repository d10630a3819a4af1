# Each ROOM/test_NAME.c is one cmocka program, test_ROOM_NAME, linked with the library shed_ROOM
# and with the folder's other .c files.
pkg_check_modules(cmocka REQUIRED QUIET IMPORTED_TARGET cmocka)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_library(shed_unit STATIC unit.c)
shed_export_headers(shed_unit ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(shed_unit PUBLIC shed_base PkgConfig::cmocka)

file(GLOB tests CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} */test_*.c)
foreach(source ${tests})
  get_filename_component(room ${source} DIRECTORY)
  get_filename_component(stem ${source} NAME_WE)
  string(REPLACE test_ test_${room}_ name ${stem})
  file(GLOB support CONFIGURE_DEPENDS ${room}/*.c)
  list(FILTER support EXCLUDE REGEX "/test_[^/]*$")
  add_executable(${name} ${source} ${support})
  target_link_libraries(${name} PRIVATE shed_${room} shed_unit)
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES LABELS unit TIMEOUT 120)
endforeach()
