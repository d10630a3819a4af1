# A room is a folder built as one library. Headers are included by their path from the top of the
# tree, but the top is on no include path: each room exports a view that holds only itself. So a
# file can include only what its target links, and no actor can reach into another.

# Lets TARGET, and whatever links it, include the headers in FOLDER.
function(shed_export_headers target folder)
  file(RELATIVE_PATH relative ${PROJECT_SOURCE_DIR} ${folder})
  set(view ${PROJECT_BINARY_DIR}/include/${target})
  get_filename_component(parent ${view}/${relative} DIRECTORY)
  file(MAKE_DIRECTORY ${parent})
  file(CREATE_LINK ${folder} ${view}/${relative} SYMBOLIC)
  target_include_directories(${target} PUBLIC ${view})
endfunction()

# shed_room(TARGET [LIBRARY...]): every .c file of this folder but main.c, as a library.
function(shed_room target)
  file(GLOB sources CONFIGURE_DEPENDS *.c)
  list(FILTER sources EXCLUDE REGEX "/main\\.c$|${SHED_OTHER_TWIN}")
  add_library(${target} STATIC ${sources})
  shed_export_headers(${target} ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(${target} PUBLIC shed_host ${ARGN})
endfunction()

# shed_program(NAME ROOM): this folder's main.c, as build/bin/NAME, and installed.
function(shed_program name room)
  add_executable(${name} main.c)
  target_link_libraries(${name} PRIVATE ${room})
  shed_install_program(${name})
endfunction()

# Adds each folder below this one that has a CMakeLists.txt.
function(shed_subfolders)
  file(GLOB lists CONFIGURE_DEPENDS */CMakeLists.txt)
  foreach(list ${lists})
    get_filename_component(folder ${list} DIRECTORY)
    file(RELATIVE_PATH relative ${PROJECT_SOURCE_DIR} ${folder})
    if(NOT relative IN_LIST SHED_SKIPPED_FOLDERS)
      add_subdirectory(${folder})
    endif()
  endforeach()
endfunction()
