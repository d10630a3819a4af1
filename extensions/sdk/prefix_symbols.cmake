# Renames each internal symbol of ARCHIVE to shed__NAME, so that none clashes with a user's. The
# members stay apart, so a guest program links nothing of the host's side.
execute_process(COMMAND ${NM} --extern-only --defined-only --portability ${ARCHIVE}
                OUTPUT_VARIABLE listing COMMAND_ERROR_IS_FATAL ANY)
string(REPLACE "\n" ";" lines "${listing}")
set(renames "")
foreach(line ${lines})
  if(NOT line MATCHES "^shed_" AND line MATCHES "^([A-Za-z][A-Za-z0-9_]*) [A-Z] ")
    list(APPEND renames --redefine-sym ${CMAKE_MATCH_1}=shed__${CMAKE_MATCH_1})
  endif()
endforeach()
execute_process(COMMAND ${OBJCOPY} ${renames} ${ARCHIVE} COMMAND_ERROR_IS_FATAL ANY)
