# The POSIX twins, tested without a second build: linked first, they take the place of os_linux.c,
# and the linker sends the C library's names to compat_posix.c.
add_library(shed_twins OBJECT ${PROJECT_SOURCE_DIR}/base/os_posix.c
            ${PROJECT_SOURCE_DIR}/base/compat_posix.c)
target_link_libraries(shed_twins PUBLIC shed_base)
# Not those whose twins call the original, which would then call themselves.
foreach(name pipe2 accept4 memrchr mempcpy explicit_bzero secure_getenv)
  target_link_options(shed_twins INTERFACE LINKER:--wrap=${name},--defsym=__wrap_${name}=compat_${name})
endforeach()

add_executable(shed-server-posix ${PROJECT_SOURCE_DIR}/actors/main.c)
target_link_libraries(shed-server-posix PRIVATE shed_twins shed_server)

# Compiled only, so that they cannot fall behind their headers.
add_library(shed_small_twins OBJECT ${PROJECT_SOURCE_DIR}/actors/cmd_setup_posix.c
            ${PROJECT_SOURCE_DIR}/actors/vmm/helpers/confine/confine_posix.c)
target_link_libraries(shed_small_twins PRIVATE shed_server shed_confine)

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
foreach(source ../unit/base/test_os.c ../unit/base/test_proc.c test_compat.c)
  get_filename_component(name ${source} NAME_WE)
  string(REPLACE test_ test_twins_ name ${name})
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE shed_twins shed_unit)
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES LABELS unit TIMEOUT 120)
endforeach()
