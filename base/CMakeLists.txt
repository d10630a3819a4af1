shed_room(shed_base ${EV_LIBRARY} PkgConfig::jansson PkgConfig::yaml-0.1 PkgConfig::libcurl
          PkgConfig::libssl PkgConfig::libcrypto ${HTTP_PARSER_LIBRARY} Threads::Threads)

find_package(Git QUIET)
execute_process(COMMAND ${GIT_EXECUTABLE} rev-parse --short HEAD
                WORKING_DIRECTORY ${PROJECT_SOURCE_DIR} OUTPUT_VARIABLE commit
                OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
if(NOT commit)
  set(commit unknown)
endif()
string(TIMESTAMP today "%Y-%m-%d" UTC)
set_source_files_properties(version.c PROPERTIES COMPILE_DEFINITIONS
  "SHED_VERSION=\"${PROJECT_VERSION}\";SHED_COMMIT=\"${commit}\";SHED_BUILD_DATE=\"${today}\"")
