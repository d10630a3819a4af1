shed_subfolders()

# The wiring, and the one place that sees every actor.
shed_room(shed_server shed_api shed_sshd shed_vmm shed_edge shed_bus
          shed_audit shed_auth shed_tunnel shed_store shed_disks shed_vz)
if(SHED_POSIX)
  set_source_files_properties(cmd_setup.c PROPERTIES HEADER_FILE_ONLY ON)
else()
  target_link_libraries(shed_server PUBLIC shed_qemu shed_container shed_firecracker)
endif()
shed_program(shed-server shed_server)
add_dependencies(shed-server shed-image)

# `shed-server install` writes the unit that the package has.
set(unit ${PROJECT_SOURCE_DIR}/packaging/shed-server.service.in)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${unit})
file(READ ${unit} text)
string(REPLACE "\"" "\\\"" text "${text}")
string(REPLACE "\n" "\\n" text "${text}")
file(CONFIGURE OUTPUT generated/service_unit.h @ONLY
     CONTENT "static const char service_unit[] = \"@text@\";\n")
target_include_directories(shed_server PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/generated)
