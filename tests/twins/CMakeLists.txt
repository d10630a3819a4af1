# The POSIX twins, tested without a second build: linked first, they take the place of the Linux
# files, and the linker sends the C library's names to compat_posix.c.
set(top ${PROJECT_SOURCE_DIR})
add_library(shed_twins OBJECT ${top}/base/os_posix.c ${top}/base/compat_posix.c)
target_link_libraries(shed_twins PUBLIC shed_base)
# Not those whose twins call the original, which would then call themselves.
foreach(name pipe2 accept4 memrchr mempcpy explicit_bzero secure_getenv strchrnul twalk_r)
  target_link_options(shed_twins INTERFACE LINKER:--wrap=${name},--defsym=__wrap_${name}=compat_${name})
endforeach()

add_library(shed_twins_confine OBJECT ${top}/actors/vmm/helpers/confine/confine_posix.c)
target_link_libraries(shed_twins_confine PRIVATE shed_confine)

# What makes a server a Mac's: vz is its only backend, and its images are for arm64.
add_library(shed_twins_mac OBJECT ${top}/actors/backends.c ${top}/actors/cmd_doctor.c
            ${top}/actors/cmd_setup_posix.c)
target_compile_definitions(shed_twins_mac PRIVATE SHED_POSIX)
target_link_libraries(shed_twins_mac PRIVATE shed_server)
add_library(shed_twins_arm64 OBJECT ${top}/proto/oci.c)
target_compile_definitions(shed_twins_arm64 PRIVATE OCI_AS_ARM64)
target_link_libraries(shed_twins_arm64 PRIVATE shed_proto)

# Links PROGRAM again from its own objects, with the twins and the further ones, as FOLDER/PROGRAM.
function(shed_twin folder program)
  add_executable(${folder}-${program} $<TARGET_OBJECTS:${program}>)
  get_target_property(room ${program} LINK_LIBRARIES)
  target_link_libraries(${folder}-${program} PRIVATE shed_twins ${ARGN} ${room})
  target_link_options(${folder}-${program} PRIVATE LINKER:--strip-debug) # most of a link's time
  set_target_properties(${folder}-${program} PROPERTIES OUTPUT_NAME ${program} LINKER_LANGUAGE C
                        RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/${folder})
  add_dependencies(twins ${folder}-${program})
endfunction()

add_custom_target(twins)
# Where they look for the programs that are not beside them.
file(MAKE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/libexec)
file(CREATE_LINK ${PROJECT_BINARY_DIR}/bin ${CMAKE_CURRENT_BINARY_DIR}/libexec/shed SYMBOLIC)
# posix/ keeps Linux's backends, so that its tests have a quick guest.
foreach(program shed shed-server shed-host-agent shed-ext-proxy-host shed-image)
  shed_twin(posix ${program})
endforeach()
shed_twin(posix shed-console shed_twins_confine)
shed_twin(posix shed-flatten shed_twins_confine)
shed_twin(mac shed shed_twins_arm64)
shed_twin(mac shed-image shed_twins_arm64)
shed_twin(mac shed-server shed_twins_arm64 shed_twins_mac)

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
foreach(source ../unit/base/test_os.c ../unit/base/test_proc.c ../unit/base/test_relay.c
               test_compat.c)
  get_filename_component(name ${source} NAME_WE)
  string(REPLACE test_ test_twins_ name ${name})
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE shed_twins shed_unit)
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES LABELS unit TIMEOUT 120)
endforeach()
