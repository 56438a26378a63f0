add_library(fuzz_support STATIC exercise.cc)
target_link_libraries(fuzz_support PUBLIC memimg_internals memimg_warnings)

# Without libFuzzer they are still compiled, so that they cannot rot.
foreach(parser archive checkpoint core pagemap)
  if(MEMIMG_SANITIZE MATCHES fuzzer)
    add_executable(${parser}_fuzzer ${parser}_fuzzer.cc)
    target_link_options(${parser}_fuzzer PRIVATE -fsanitize=fuzzer)
  else()
    add_library(${parser}_fuzzer OBJECT ${parser}_fuzzer.cc)
  endif()
  target_link_libraries(${parser}_fuzzer PRIVATE fuzz_support)
endforeach()
