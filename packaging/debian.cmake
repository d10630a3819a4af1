# The .deb packages that `cpack` makes. Linked libraries are found by dpkg-shlibdeps; what is named
# here is loaded or run later.
find_program(DPKG_QUERY dpkg-query)
if(NOT DPKG_QUERY OR SHED_POSIX)
  return()
endif()

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The shed maintainers <shed@localhost>" CACHE STRING "Maintainer field")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "persistent development VMs")
set(CPACK_STRIP_FILES ON)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ
    GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
set(CPACK_COMPONENTS_ALL client server service sdk)
set(CPACK_COMPONENT_SERVER_GROUP host)
set(CPACK_COMPONENT_SERVICE_GROUP host)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
set(curl "libcurl4 (>= 7.66)")

set(CPACK_DEBIAN_CLIENT_PACKAGE_NAME shed)
set(CPACK_DEBIAN_CLIENT_DESCRIPTION "The command-line client, and the host side of the extensions.")
set(CPACK_DEBIAN_CLIENT_PACKAGE_DEPENDS "${curl}, openssh-client, ca-certificates")

# Which ciphers the server offers was decided by this version, so no older one may stand in.
execute_process(COMMAND ${DPKG_QUERY} --show "--showformat=\${Version}" libssh-4
                OUTPUT_VARIABLE libssh_package ERROR_QUIET)
if(NOT libssh_package)
  set(libssh_package ${libssh_VERSION})
endif()
set(CPACK_DEBIAN_HOST_PACKAGE_NAME shed-server)
set(CPACK_DEBIAN_HOST_DESCRIPTION "The server, its helpers and the programs that run in a guest.")
string(JOIN ", " CPACK_DEBIAN_HOST_PACKAGE_DEPENDS "shed (= ${PROJECT_VERSION})" "${curl}"
       "libssh-4 (>= ${libssh_package})" qemu-system-x86 e2fsprogs mmdebstrap erofs-utils mount
       debian-archive-keyring)
set(CPACK_DEBIAN_HOST_PACKAGE_RECOMMENDS "runc, uidmap, iproute2, nftables, diod, kmod, cpio, xz-utils")
foreach(script postinst prerm postrm)
  list(APPEND CPACK_DEBIAN_HOST_PACKAGE_CONTROL_EXTRA ${CMAKE_CURRENT_SOURCE_DIR}/debian/${script})
endforeach()

set(CPACK_DEBIAN_SDK_PACKAGE_NAME libshed-dev)
set(CPACK_DEBIAN_SDK_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_SDK_DESCRIPTION "The C library for writing extensions.")
set(CPACK_DEBIAN_SDK_PACKAGE_DEPENDS "${curl}, libjansson-dev, libhttp-parser-dev")

include(CPack)
