# Linux, or any other system. A NAME_linux.c has a twin NAME_posix.c, and a room has one of the two.
# SHED_POSIX on Linux builds what a Mac does: the twins, and the vz backend alone.
string(COMPARE NOTEQUAL ${CMAKE_SYSTEM_NAME} Linux elsewhere)
option(SHED_POSIX "Build the POSIX twins, and nothing that needs Linux" ${elsewhere})
set(SHED_GUEST_DIR "" CACHE PATH "With SHED_POSIX: the folder of shed-agent and shed-ext to install")

# No test has seen that system's compiler, so a warning of its own does not stop the build.
if(elsewhere)
  add_compile_options(-Wno-error)
endif()

set(SHED_OTHER_TWIN "_posix\\.c$")
set(SHED_SKIPPED_FOLDERS)
if(SHED_POSIX)
  set(SHED_OTHER_TWIN "_linux\\.c$")
  list(APPEND SHED_SKIPPED_FOLDERS actors/vmm/container actors/vmm/firecracker actors/vmm/qemu
       actors/vmm/helpers/net actors/vmm/helpers/share
       actors/vmm/helpers/vsock)
  add_compile_definitions(SHED_POSIX)
  add_compile_options("SHELL:-include \"${PROJECT_SOURCE_DIR}/base/compat.h\"")
endif()
