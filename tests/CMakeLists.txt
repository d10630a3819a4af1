add_subdirectory(unit)
add_subdirectory(twins)
add_subdirectory(fuzz)

# Debian's Python, as that is the one its packages are installed for.
find_program(SHED_PYTHON python3 HINTS /usr/bin NO_CACHE REQUIRED)
add_test(NAME e2e COMMAND ${SHED_PYTHON} -m pytest -ra --tb=short --durations=10 -p no:cacheprovider
                          -n 3 --dist loadfile
                          ${CMAKE_CURRENT_SOURCE_DIR}/e2e)
set_tests_properties(e2e PROPERTIES LABELS e2e TIMEOUT 3600
                     ENVIRONMENT "SHED_BIN_DIR=${PROJECT_BINARY_DIR}/bin;PYTHONDONTWRITEBYTECODE=1")

add_test(NAME hypervisors COMMAND ${SHED_PYTHON} -B ${CMAKE_CURRENT_SOURCE_DIR}/e2e/hypervisors.py)
set_tests_properties(hypervisors PROPERTIES LABELS hypervisors TIMEOUT 3600 SKIP_RETURN_CODE 77
                     ENVIRONMENT "SHED_BIN_DIR=${PROJECT_BINARY_DIR}/bin")
