# Tests may use the library's private headers.
add_library(memimg_internals INTERFACE)
target_include_directories(memimg_internals INTERFACE ${PROJECT_SOURCE_DIR})
target_link_libraries(memimg_internals INTERFACE memimg_static memimg_proto fmt::fmt)

add_subdirectory(fuzz)
add_subdirectory(targets)

find_package(Catch2 REQUIRED)
pkg_check_modules(MEMIMG_LIBELF REQUIRED IMPORTED_TARGET libelf)

file(GLOB_RECURSE tests CONFIGURE_DEPENDS *_test.cc support/*.cc)
add_executable(memimg_tests ${tests})
target_compile_definitions(memimg_tests PRIVATE MEMIMG_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
# Optimising tests takes longer than it saves.
target_compile_options(memimg_tests PRIVATE -O0)
target_link_libraries(memimg_tests PRIVATE
  memimg_internals memimg_warnings nlohmann_json::nlohmann_json PkgConfig::MEMIMG_LIBELF
  bench_figures Catch2::Catch2WithMain)
add_dependencies(memimg_tests memimg_cli memimg_test_targets lazy_restore)

target_precompile_headers(memimg_tests PRIVATE support/harness.h)

if(NOT CMAKE_CROSSCOMPILING)
  include(Catch)
  # A test that skips one part must still be able to fail in another.
  catch_discover_tests(memimg_tests PROPERTIES TIMEOUT 900
    SKIP_REGULAR_EXPRESSION "SKIPPED: needs.*(All tests passed|assertions: - none -)")
endif()
