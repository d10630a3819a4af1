# shed-ext runs in any image, so like the agent it is static, has no sanitizers, and compiles its
# share of the other rooms again. It takes in each extension's guest/ and wire/ folder.
find_library(EV_ARCHIVE libev.a REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS *.c ../*/guest/*.c ../*/wire/*.c)
foreach(shared agent/account agent/loopback base/args base/buf base/clock base/err base/file
               base/http_server base/json base/log base/mem base/os_linux base/sock base/strv
               base/text base/units proto/traces)
  list(APPEND sources ${PROJECT_SOURCE_DIR}/${shared}.c)
endforeach()
add_executable(shed-ext ${sources})
shed_export_headers(shed-ext ${PROJECT_SOURCE_DIR}/extensions)
target_include_directories(shed-ext PRIVATE
                           $<TARGET_PROPERTY:shed_agent,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_definitions(shed-ext PRIVATE SHED_VERSION="${PROJECT_VERSION}")
target_compile_options(shed-ext PRIVATE -ffunction-sections -fdata-sections)
target_link_libraries(shed-ext PRIVATE libshed_static ${EV_ARCHIVE} m)
target_link_options(shed-ext PRIVATE -static -s LINKER:--gc-sections
                    LINKER:--wrap=getaddrinfo,--wrap=freeaddrinfo)
install(TARGETS shed-ext DESTINATION ${SHED_HELPERS_DIR} COMPONENT server)
