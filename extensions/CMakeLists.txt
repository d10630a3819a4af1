add_subdirectory(sdk)
add_subdirectory(credentials)
add_subdirectory(proxy)

if(SHED_POSIX)
  return()
endif()
add_subdirectory(guest)

# The example sees the SDK under the names that an installed one has.
add_library(shed::shed ALIAS libshed)
add_library(shed::static ALIAS libshed_static)
add_subdirectory(example)
foreach(program shed-ext-hello shed-ext-hello-host)
  target_compile_options(${program} PRIVATE -idirafter ${CMAKE_CURRENT_SOURCE_DIR}/sdk)
endforeach()
