if(NOT SHED_POSIX)
  configure_file(shed-build-base ${PROJECT_BINARY_DIR}/bin/shed-build-base COPYONLY)
  install(PROGRAMS shed-build-base DESTINATION ${SHED_HELPERS_DIR} COMPONENT server)
  install(TARGETS shed-agent DESTINATION ${SHED_HELPERS_DIR} COMPONENT server)
elseif(SHED_GUEST_DIR)
  install(PROGRAMS ${SHED_GUEST_DIR}/shed-agent ${SHED_GUEST_DIR}/shed-ext
          DESTINATION ${SHED_HELPERS_DIR} COMPONENT server)
endif()

install(FILES server.example.yaml DESTINATION ${CMAKE_INSTALL_DATADIR}/shed COMPONENT server)
install(FILES ../README.md DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT client)
install(DIRECTORY ../docs DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT client)

# Debian's zsh looks in one folder under /usr, and every zsh in another under /usr/local.
if(NOT CMAKE_CROSSCOMPILING)
  set(data ${CMAKE_INSTALL_DATADIR})
  shed_install_output(shed ${data}/bash-completion/completions client shed shed completion bash)
  shed_install_output(shed.fish ${data}/fish/vendor_completions.d client shed shed completion fish)
  shed_install_output(_shed ${data}/zsh/site-functions client shed shed completion zsh)
  install(FILES ${PROJECT_BINARY_DIR}/share/_shed DESTINATION ${data}/zsh/vendor-completions
          COMPONENT client)
endif()

# Only the package has the unit; after `cmake --install`, `shed-server install` writes it.
set(program /usr/bin/shed-server)
set(flags "")
configure_file(shed-server.service.in shed-server.service @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/shed-server.service DESTINATION lib/systemd/system
        COMPONENT service EXCLUDE_FROM_ALL)

include(debian.cmake)
