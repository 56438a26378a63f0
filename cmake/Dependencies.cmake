find_package(Threads REQUIRED)
find_package(Protobuf REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(MEMIMG_XXHASH REQUIRED libxxhash>=0.8)
pkg_check_modules(MEMIMG_CODECS REQUIRED IMPORTED_TARGET liblz4 libzstd libdeflate)
pkg_check_modules(MEMIMG_ARCHIVE REQUIRED IMPORTED_TARGET libarchive)
pkg_check_modules(MEMIMG_DWARF REQUIRED IMPORTED_TARGET libdw)
pkg_check_modules(MEMIMG_BPF REQUIRED IMPORTED_TARGET libbpf>=1.0)

# The sanitizer applies to everything but the programs that tests capture.
function(memimg_sanitize target)
  if(MEMIMG_SANITIZE)
    target_compile_options(${target} PUBLIC
      $<$<COMPILE_LANGUAGE:CXX>:-fsanitize=${MEMIMG_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer>)
    target_link_options(${target} PUBLIC -fsanitize=${MEMIMG_SANITIZE})
  endif()
endfunction()
