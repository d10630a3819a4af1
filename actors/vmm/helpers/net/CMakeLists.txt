shed_room(shed_net shed_confine PkgConfig::slirp)
shed_program(shed-net shed_net)
# libslirp 4.9 deprecates the only socket callbacks that 4.7 has.
set_source_files_properties(stack.c PROPERTIES COMPILE_OPTIONS -Wno-deprecated-declarations)

# The addresses alone, for whoever configures a guest.
add_library(shed_net_addresses INTERFACE)
set(view ${PROJECT_BINARY_DIR}/include/shed_net_addresses)
file(MAKE_DIRECTORY ${view}/actors/vmm/helpers/net)
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/addresses.h ${view}/actors/vmm/helpers/net/addresses.h
     SYMBOLIC)
target_include_directories(shed_net_addresses INTERFACE ${view})
