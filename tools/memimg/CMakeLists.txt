find_package(CLI11 REQUIRED)

add_executable(memimg_cli
  arguments.cc
  commands/check.cc
  commands/core.cc
  commands/dedup.cc
  commands/diff.cc
  commands/dump.cc
  commands/flatten.cc
  commands/gdb.cc
  commands/grep.cc
  commands/import.cc
  commands/info.cc
  commands/maps.cc
  commands/prune.cc
  commands/read.cc
  commands/report.cc
  commands/verify.cc
  commands/watch.cc
  interruption.cc
  main.cc
  output.cc
  shared_options.cc)
set_target_properties(memimg_cli PROPERTIES OUTPUT_NAME memimg)
target_include_directories(memimg_cli PRIVATE .)
target_link_libraries(memimg_cli PRIVATE
  memimg_static memimg_warnings CLI11::CLI11 nlohmann_json::nlohmann_json fmt::fmt)
# Nothing here is hot, and the two header-only libraries are slow to optimise.
target_compile_options(memimg_cli PRIVATE -O1)
