# The room, for unit tests.
shed_room(shed_agent shed_sdk shed_proto)

# The program depends on nothing in the guest, so it is static, which rules out the sanitizers: it
# compiles its share of the other rooms again. Every boot unpacks it, so it is kept small.
find_library(EV_ARCHIVE libev.a REQUIRED)
find_library(JANSSON_ARCHIVE libjansson.a HINTS ${jansson_LIBRARY_DIRS} REQUIRED)
find_library(YAML_ARCHIVE libyaml.a HINTS ${yaml-0.1_LIBRARY_DIRS} REQUIRED)
file(GLOB sources CONFIGURE_DEPENDS *.c)
foreach(shared base/buf base/clock base/err base/file base/http_server base/json base/log base/mem
               base/os_linux base/relay base/sock base/strv base/text base/textfile base/units
               base/yaml base/yaml_getters proto/agentproto proto/bus proto/envelope proto/errors
               proto/json_scan proto/proxy proto/uuid extensions/sdk/agent_link extensions/sdk/error
               extensions/sdk/message extensions/sdk/publisher base/freeze base/chunks proto/bundled
               proto/traces)
  list(APPEND sources ${PROJECT_SOURCE_DIR}/${shared}.c)
endforeach()
add_executable(shed-agent ${sources})
target_include_directories(shed-agent PRIVATE
                           $<TARGET_PROPERTY:shed_agent,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_definitions(shed-agent PRIVATE SHED_VERSION="${PROJECT_VERSION}")
target_compile_options(shed-agent PRIVATE -ffunction-sections -fdata-sections)
target_link_libraries(shed-agent PRIVATE ${EV_ARCHIVE} ${JANSSON_ARCHIVE} ${YAML_ARCHIVE}
                      ${HTTP_PARSER_ARCHIVE} m)
# glibc's resolver loads the image's libraries. Wrapped, it stays out, and a use of it cannot link.
target_link_options(shed-agent PRIVATE -static -s LINKER:--gc-sections
                    LINKER:--wrap=getaddrinfo,--wrap=freeaddrinfo)
