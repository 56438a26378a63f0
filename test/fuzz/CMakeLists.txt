add_library(fuzz_support STATIC exercise.cc)
target_link_libraries(fuzz_support PUBLIC memimg_internals memimg_warnings)
# Little time is spent in the fuzzers' own code.
target_compile_options(fuzz_support PUBLIC -O0)

file(GLOB sources CONFIGURE_DEPENDS *_fuzzer.cc)
if(MEMIMG_FUZZ)
  add_custom_target(fuzzers)
  foreach(source IN LISTS sources)
    cmake_path(GET source STEM fuzzer)
    add_executable(${fuzzer} ${source})
    target_link_options(${fuzzer} PRIVATE -fsanitize=fuzzer)
    target_link_libraries(${fuzzer} PRIVATE fuzz_support)
    add_dependencies(fuzzers ${fuzzer})
  endforeach()
else()
  # Without libFuzzer the fuzzers are still compiled, so that they cannot rot. They make one
  # translation unit, in which each entry point gets a name of its own.
  add_library(fuzzers OBJECT ${sources})
  set_target_properties(fuzzers PROPERTIES UNITY_BUILD_BATCH_SIZE 0 UNITY_BUILD_UNIQUE_ID FUZZER_ID)
  target_compile_definitions(fuzzers PRIVATE LLVMFuzzerTestOneInput=FUZZER_ID)
  target_link_libraries(fuzzers PRIVATE fuzz_support)
endif()
