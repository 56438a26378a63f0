find_package(CLI11 REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
add_executable(memimg_cli ${sources})
set_target_properties(memimg_cli PROPERTIES OUTPUT_NAME memimg)
target_include_directories(memimg_cli PRIVATE .)
target_link_libraries(memimg_cli PRIVATE
  memimg_static memimg_warnings CLI11::CLI11 nlohmann_json::nlohmann_json fmt::fmt)
# Nothing here is hot, and the two header-only libraries are slow to optimise.
target_compile_options(memimg_cli PRIVATE $<$<CONFIG:Release>:-O1>)
