add_library(memimg_images OBJECT
  chain.cc
  chain_resolve.cc
  codec.cc
  extent.cc
  framing.cc
  hash.cc
  hash_file.cc
  level.cc
  page_file.cc
  page_index.cc
  page_writer.cc
  pagemap.cc
  run_map.cc
  spool.cc
  staging.cc
  store_io.cc
  util/buffer.cc
  util/fail.cc
  util/file.cc
  util/lazy_file.cc
  util/parallel.cc
  util/path.cc
  util/pulse.cc
  util/range_set.cc)
target_include_directories(memimg_images PUBLIC include ${PROJECT_SOURCE_DIR})
target_include_directories(memimg_images SYSTEM PRIVATE ${MEMIMG_XXHASH_INCLUDE_DIRS})
target_link_libraries(memimg_images
  PUBLIC memimg_proto fmt::fmt Threads::Threads PkgConfig::MEMIMG_CODECS
  PRIVATE memimg_warnings)

# One copy of the page hash for each instruction set; hash.cc picks at run time.
add_library(memimg_hash_kernels INTERFACE)
function(memimg_hash_kernel name)
  add_library(memimg_hash_${name} OBJECT hash_kernel.cc)
  target_include_directories(memimg_hash_${name} PRIVATE ${PROJECT_SOURCE_DIR} ${MEMIMG_XXHASH_INCLUDE_DIRS})
  target_compile_definitions(memimg_hash_${name} PRIVATE MEMIMG_HASH_KERNEL=hash_pages_${name})
  target_compile_options(memimg_hash_${name} PRIVATE -O3 ${ARGN})
  target_sources(memimg_hash_kernels INTERFACE $<TARGET_OBJECTS:memimg_hash_${name}>)
endfunction()
memimg_hash_kernel(baseline)
if(CMAKE_SYSTEM_PROCESSOR STREQUAL "x86_64")
  memimg_hash_kernel(avx2 -mavx2)
  memimg_hash_kernel(avx512 -mavx512f)
endif()
