add_library(memimg_base INTERFACE)
target_include_directories(memimg_base INTERFACE include ../criu-mem/include ${PROJECT_SOURCE_DIR})
target_link_libraries(memimg_base INTERFACE memimg_proto fmt::fmt Threads::Threads
  PkgConfig::MEMIMG_CODECS PkgConfig::MEMIMG_FORMATS nlohmann_json::nlohmann_json)

foreach(folder util runs store format)
  memimg_layer(${folder})
endforeach()

# One copy of the page hash for each instruction set; hash.cc picks at run time.
add_library(memimg_hash_kernels INTERFACE)
function(memimg_hash_kernel name)
  add_library(memimg_hash_${name} OBJECT runs/hash_kernel.cc)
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
