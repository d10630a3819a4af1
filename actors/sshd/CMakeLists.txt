shed_room(shed_sshd shed_runtime PkgConfig::libssh)

# AES-GCM is offered only by a libssh that checks its tags. Debian 12 added that check without a
# new upstream version, so only the package's version tells.
set(gcm_backported 0)
if(libssh_VERSION VERSION_EQUAL 0.10.6)
  execute_process(COMMAND dpkg-query --show "--showformat=\${Version}" libssh-4
                  OUTPUT_VARIABLE package ERROR_QUIET)
  if(package MATCHES "^0\\.10\\.6-0\\+deb12u([0-9]+)" AND CMAKE_MATCH_1 GREATER_EQUAL 3)
    set(gcm_backported 1)
  endif()
endif()
target_compile_definitions(shed_sshd PRIVATE LIBSSH_GCM_BACKPORTED=${gcm_backported})
