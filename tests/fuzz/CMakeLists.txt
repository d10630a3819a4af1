# Each fuzz_NAME.c is one libFuzzer program. They need clang, and a build of their own in which the
# code under test is compiled again with coverage: see scripts/fuzz.
file(GLOB targets CONFIGURE_DEPENDS fuzz_*.c)
set(helpers fuzz.c loop.c)
add_library(shed_fuzz_headers INTERFACE)
target_include_directories(shed_fuzz_headers INTERFACE ${PROJECT_SOURCE_DIR})

if(NOT SHED_FUZZ)
  # Never built: it tells clang-tidy how these files are compiled.
  add_library(shed_fuzz_sources OBJECT EXCLUDE_FROM_ALL ${helpers} ${targets})
  target_link_libraries(shed_fuzz_sources PRIVATE shed_fuzz_headers)
  return()
endif()

set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
# The stack's depth differs from run to run, so as coverage it would make a seed unrepeatable.
add_compile_options(-O1 -gline-tables-only -fno-pie -fno-omit-frame-pointer ${sanitizers}
                    -fsanitize=fuzzer-no-link -fno-sanitize-coverage=stack-depth)
# Clang 14's ASan crashes now and then where a kernel places programs very randomly.
add_link_options(${sanitizers} -fsanitize=fuzzer -no-pie LINKER:--as-needed)
# What no target calls is dropped, so the files that only it needs are not compiled.
add_compile_options(-ffunction-sections -fdata-sections)
add_link_options(LINKER:--gc-sections,-z,start-stop-gc)

file(GLOB sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/proto/*.c)
foreach(source actors/api/origin actors/auth/keys actors/edge/dial actors/store/flatten/erofs
               actors/store/flatten/layer actors/store/flatten/tree actors/store/tar/tar
               actors/store/tool/challenge
               actors/vmm/helpers/net/filter actors/vmm/helpers/net/packet
               actors/vmm/helpers/share/ninep
               actors/vmm/helpers/vsock/connection actors/vmm/helpers/vsock/device
               actors/vmm/helpers/vsock/memory actors/vmm/helpers/vsock/packet
               actors/vmm/helpers/vsock/ring actors/vmm/helpers/vsock/vhost agent/cmdline agent/dhcp
               agent/manifest agent/tcp_table base/buf base/chunks base/clock base/err base/file
               base/http_server base/json base/log base/mem base/os_linux base/pin base/sha256
               base/sock base/strv base/subnet base/text base/textfile base/units base/version
               base/yaml base/yaml_getters cli/known_hosts cli/ssh_config
               extensions/credentials/host/config extensions/credentials/wire/agent_protocol
               extensions/credentials/wire/payloads extensions/proxy/host/config
               extensions/proxy/host/flow extensions/proxy/host/hostname)
  list(APPEND sources ${PROJECT_SOURCE_DIR}/${source}.c)
endforeach()
add_library(shed_fuzzed STATIC ${helpers} ${sources})
# Warnings are for the ordinary build to refuse; clang 14 takes a cleanup variable for unused.
set_source_files_properties(${sources} PROPERTIES COMPILE_OPTIONS -w)
target_compile_definitions(shed_fuzzed PRIVATE SHED_VERSION="0" SHED_COMMIT="" SHED_BUILD_DATE="")
target_link_libraries(shed_fuzzed PUBLIC shed_fuzz_headers ${EV_LIBRARY} ${HTTP_PARSER_LIBRARY}
                      PkgConfig::jansson PkgConfig::libarchive PkgConfig::libcrypto
                      PkgConfig::libssh PkgConfig::libzstd PkgConfig::msgpack PkgConfig::yaml-0.1
                      PkgConfig::zlib)

add_custom_target(fuzzers)
foreach(source ${targets})
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE shed_fuzzed)
  add_dependencies(fuzzers ${name})
endforeach()
target_link_options(fuzz_messages PRIVATE LINKER:--wrap=close,--defsym=__wrap_close=pretend_close)
