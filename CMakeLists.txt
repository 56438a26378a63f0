cmake_minimum_required(VERSION 3.22)
project(memimg VERSION 0.1.0 LANGUAGES C CXX ASM
        DESCRIPTION "Checkpoint a process's memory, and export any checkpoint as an ELF core")

option(MEMIMG_BUILD_TOOLS "Build the command line" ${PROJECT_IS_TOP_LEVEL})
option(MEMIMG_BUILD_TESTS "Build the tests, the benchmark and the example" OFF)
option(MEMIMG_TLS "Let the page server use TLS, for which it loads OpenSSL" ON)
option(MEMIMG_FUSE "Let it mount sources, for which it loads libfuse3" ON)
option(MEMIMG_CURL "Let it reach registries and buckets, for which it loads libcurl" ON)
option(MEMIMG_CRYPTO "Let it hash and encrypt for those, for which it loads libcrypto" ON)
option(MEMIMG_WERROR "Treat warnings as errors" OFF)
set(MEMIMG_SANITIZE "" CACHE STRING "What to pass to -fsanitize=, such as address,undefined")
option(MEMIMG_FUZZ "Link the fuzzers with libFuzzer; needs Clang and MEMIMG_SANITIZE" OFF)

if(PROJECT_IS_TOP_LEVEL)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
  endif()
  set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
endif()
# Several files are compiled as one, since most of a file's time goes into the same headers. So names
# must differ across a target's files, even in unnamed namespaces.
if(NOT DEFINED CMAKE_UNITY_BUILD)
  set(CMAKE_UNITY_BUILD ON)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

# The same offsets and sizes of files on a 32-bit host.
add_compile_definitions(_FILE_OFFSET_BITS=64)

include(GNUInstallDirs)
include(cmake/Dependencies.cmake)
include(cmake/Layers.cmake)

# For all of our own code, but not for generated code or for those who use the library.
add_library(memimg_warnings INTERFACE)
target_compile_options(memimg_warnings INTERFACE
  -Wall -Wextra -Wshadow $<$<COMPILE_LANGUAGE:CXX>:-Wnon-virtual-dtor> $<$<BOOL:${MEMIMG_WERROR}>:-Werror>
  # GCC 12 reports these inside its own std::string and std::optional.
  $<$<CXX_COMPILER_ID:GNU>:-Wno-restrict -Wno-maybe-uninitialized>
  # On 32-bit ARM it notes every argument that GCC 6 would have passed differently.
  $<$<CXX_COMPILER_ID:GNU>:-Wno-psabi>)

add_subdirectory(proto)
add_subdirectory(images)
add_subdirectory(criu-mem)
if(MEMIMG_BUILD_TOOLS OR MEMIMG_BUILD_TESTS)
  add_subdirectory(tools/memimg)
endif()
if(MEMIMG_BUILD_TESTS)
  enable_testing()
  add_subdirectory(examples)
  add_subdirectory(tools/bench)
  add_subdirectory(test)
endif()
if(PROJECT_IS_TOP_LEVEL)
  include(cmake/Packaging.cmake)
endif()
