# An extension in two programs. Copy this folder to start your own.
cmake_minimum_required(VERSION 3.20)
project(hello LANGUAGES C)

if(NOT TARGET shed::shed)
  find_package(shed 0.1 REQUIRED)
endif()

add_executable(shed-ext-hello-host hello-host.c)
target_link_libraries(shed-ext-hello-host PRIVATE shed::shed)

# Static, so that it runs in any image.
add_executable(shed-ext-hello hello-guest.c)
target_link_libraries(shed-ext-hello PRIVATE shed::static)
target_link_options(shed-ext-hello PRIVATE -static -s LINKER:--gc-sections)
