# The language, the warnings and the hardening that every target shares.
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "" FORCE)
endif()
# Assertions guard against our own bugs, so they stay on in every build.
set(CMAKE_C_FLAGS_RELWITHDEBINFO "-O2 -g")
set(CMAKE_C_FLAGS_RELEASE "-O2")
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_STANDARD_REQUIRED ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

add_compile_definitions(_GNU_SOURCE)
# libev's watcher macros rely on type punning.
add_compile_options(-Wall -Wextra -Werror -Wshadow -Wformat-security -Wmissing-prototypes
                    -fno-strict-aliasing -fstack-protector-strong)

# Host code links this. The agent does not: it is static, and ASan cannot be.
add_library(shed_host INTERFACE)
if(SHED_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer)
  target_compile_options(shed_host INTERFACE -O1 ${sanitizers})
  target_link_options(shed_host INTERFACE ${sanitizers})
elseif(SHED_SANITIZE_THREADS)
  target_compile_options(shed_host INTERFACE -O1 -fsanitize=thread)
  target_link_options(shed_host INTERFACE -fsanitize=thread)
elseif(NOT CMAKE_BUILD_TYPE STREQUAL Debug)
  target_compile_options(shed_host INTERFACE -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
endif()
if(CMAKE_SYSTEM_NAME STREQUAL Linux)
  target_link_options(shed_host INTERFACE LINKER:--as-needed LINKER:-z,relro,-z,now)
endif()
