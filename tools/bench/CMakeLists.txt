find_package(CLI11 REQUIRED)

# Taking samples and judging them, which the tests link too.
add_library(bench_figures STATIC figure.cc report.cc rounds.cc)
target_include_directories(bench_figures PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(bench_figures PRIVATE memimg_warnings fmt::fmt)

add_executable(memimg_bench
  analysis_bench.cc conditions.cc container.cc contenders.cc dump_bench.cc export_bench.cc
  history_bench.cc large_bench.cc live_bench.cc machine.cc main.cc open_bench.cc postgres.cc
  probe_file.cc process.cc redis.cc restore_bench.cc restorer.cc store_bench.cc suite.cc
  synthetic_target.cc watch_bench.cc remote_bench.cc servers.cc ${PROJECT_SOURCE_DIR}/test/support/proxy.cc)
target_compile_definitions(memimg_bench PRIVATE MEMIMG_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
target_link_libraries(memimg_bench PRIVATE
  bench_figures memimg_static memimg_warnings CLI11::CLI11 fmt::fmt)

add_library(bench_probe MODULE probe.cc)
target_include_directories(bench_probe PRIVATE ${PROJECT_SOURCE_DIR})
set_target_properties(bench_probe PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${CMAKE_RUNTIME_OUTPUT_DIRECTORY})

add_executable(bench_synthetic synthetic.cc)

# The floor gets the best instructions of the machine that it is built on.
add_executable(bench_floor floor.cc)
target_include_directories(bench_floor SYSTEM PRIVATE ${MEMIMG_XXHASH_INCLUDE_DIRS})
if(NOT CMAKE_CROSSCOMPILING)
  # GCC 12 warns about its own AVX-512 header.
  target_compile_options(bench_floor PRIVATE -march=native -Wno-uninitialized)
endif()

foreach(part bench_probe bench_synthetic bench_floor)
  target_link_libraries(${part} PRIVATE memimg_warnings Threads::Threads)
  add_dependencies(memimg_bench ${part})
endforeach()
add_dependencies(memimg_bench memimg_cli)
