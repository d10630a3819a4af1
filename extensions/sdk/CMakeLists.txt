# The room, for our own host programs and the unit tests.
shed_room(shed_sdk shed_proto ${HTTP_PARSER_LIBRARY})

# The library is made with the GNU linker and binutils.
if(SHED_POSIX)
  return()
endif()

# libshed stands alone, so it compiles its share of the other rooms again, without the sanitizers.
file(GLOB sources CONFIGURE_DEPENDS *.c)
list(FILTER sources EXCLUDE REGEX "/entry\\.c$")
foreach(shared base/buf base/clock base/err base/file base/http base/json base/mem base/openssh
               base/os_linux base/pin base/proc base/sock base/strv base/text proto/agentproto
               proto/bus proto/envelope proto/json_scan proto/sse proto/token proto/uuid)
  list(APPEND sources ${PROJECT_SOURCE_DIR}/${shared}.c)
endforeach()
add_library(libshed_objects OBJECT ${sources})
set_target_properties(libshed_objects PROPERTIES POSITION_INDEPENDENT_CODE ON
                      C_VISIBILITY_PRESET hidden)
target_include_directories(libshed_objects PRIVATE
                           $<TARGET_PROPERTY:shed_sdk,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_options(libshed_objects PRIVATE -ffunction-sections -fdata-sections)

# The major number changes only if the promise in shed.h is broken; the minor is SHED_API_VERSION.
set(lib ${PROJECT_BINARY_DIR}/lib)
add_library(libshed SHARED $<TARGET_OBJECTS:libshed_objects>)
set_target_properties(libshed PROPERTIES OUTPUT_NAME shed SOVERSION 1 VERSION 1.2.0
                      LIBRARY_OUTPUT_DIRECTORY ${lib})
target_link_libraries(libshed PRIVATE PkgConfig::jansson ${HTTP_PARSER_LIBRARY} Threads::Threads
                      ${CMAKE_DL_LIBS})
target_link_options(libshed PRIVATE LINKER:--gc-sections LINKER:-z,defs,-z,relro,-z,now)

# Our guest programs link this, with -static.
add_library(libshed_static STATIC $<TARGET_OBJECTS:libshed_objects>)
set_target_properties(libshed_static PROPERTIES OUTPUT_NAME shed ARCHIVE_OUTPUT_DIRECTORY ${lib})
add_custom_command(TARGET libshed_static POST_BUILD VERBATIM
                   COMMAND ${CMAKE_COMMAND} -DNM=${CMAKE_NM} -DOBJCOPY=${CMAKE_OBJCOPY}
                           -DARCHIVE=$<TARGET_FILE:libshed_static>
                           -P ${CMAKE_CURRENT_SOURCE_DIR}/prefix_symbols.cmake)
find_library(JANSSON_ARCHIVE libjansson.a HINTS ${jansson_LIBRARY_DIRS} REQUIRED)
target_link_libraries(libshed_static INTERFACE ${JANSSON_ARCHIVE} ${HTTP_PARSER_ARCHIVE})
shed_export_headers(libshed_static ${CMAKE_CURRENT_SOURCE_DIR})

# Both packages find their files relative to themselves, so any --prefix works.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)
file(RELATIVE_PATH lib_to_include ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(shed.pc.in shed.pc @ONLY)
configure_file(shed-config.cmake.in shed-config.cmake @ONLY)
write_basic_package_version_file(shed-config-version.cmake COMPATIBILITY AnyNewerVersion)

install(TARGETS libshed libshed_static COMPONENT sdk)
install(FILES shed.h TYPE INCLUDE COMPONENT sdk)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/shed.pc
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT sdk)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/shed-config.cmake
              ${CMAKE_CURRENT_BINARY_DIR}/shed-config-version.cmake
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/shed COMPONENT sdk)
