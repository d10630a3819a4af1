# Where programs are installed, which follows from the folder that builds them.
#
#   cli/, extensions/   bin/            client
#   actors/             bin/            server
#   actors/store/       libexec/shed/   client, as `shed image` uses them too
#   anywhere else       libexec/shed/   server
#
# The two folders are fixed, since proc_find_own() goes from the one to the other.
include(GNUInstallDirs)
set(SHED_HELPERS_DIR libexec/shed)

# Installs what PROGRAM prints, given the further arguments, as DESTINATION/NAME.
function(shed_install_output name destination component program)
  set(file ${PROJECT_BINARY_DIR}/share/${name})
  file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/share)
  add_custom_command(OUTPUT ${file} DEPENDS ${program} ${PROJECT_SOURCE_DIR}/packaging/make-man-page
                     COMMAND ${ARGN} > ${file}.tmp
                     COMMAND ${CMAKE_COMMAND} -E rename ${file}.tmp ${file} VERBATIM)
  add_custom_target(share-${name} ALL DEPENDS ${file})
  install(FILES ${file} DESTINATION ${destination} COMPONENT ${component})
endfunction()

function(shed_install_program name)
  file(RELATIVE_PATH folder ${PROJECT_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR})
  set(component server)
  if(folder MATCHES "^(cli|extensions|actors/store)(/|$)")
    set(component client)
  endif()
  if(NOT folder MATCHES "^(cli|extensions)(/|$)|^actors$")
    install(TARGETS ${name} DESTINATION ${SHED_HELPERS_DIR} COMPONENT ${component})
    return()
  endif()
  install(TARGETS ${name} DESTINATION bin COMPONENT ${component})
  if(NOT CMAKE_CROSSCOMPILING)
    shed_install_output(${name}.1 ${CMAKE_INSTALL_MANDIR}/man1 ${component} ${name}
                        ${PROJECT_SOURCE_DIR}/packaging/make-man-page $<TARGET_FILE:${name}>
                        ${PROJECT_VERSION})
  endif()
endfunction()
