memimg_layer(model USES runs)

# Sources and sinks. None uses another.
file(GLOB native CONFIGURE_DEPENDS capture/native/${CMAKE_SYSTEM_PROCESSOR}.*)
if(NOT native OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  set(native capture/native/unsupported.cc)
endif()
memimg_layer(capture/kernel USES util LIBRARIES PkgConfig::MEMIMG_BPF)
memimg_layer(capture/native USES kernel SOURCES ${native})
memimg_layer(capture/freezing USES native model)
memimg_layer(capture/tracking USES freezing)
memimg_layer(capture/survey USES freezing LIBRARIES PkgConfig::MEMIMG_BPF)
memimg_layer(capture USES tracking survey)
memimg_layer(checkpoint USES model format)
memimg_layer(elf USES model)
memimg_layer(files USES model format remote LIBRARIES nlohmann_json::nlohmann_json)
memimg_layer(analysis USES model LIBRARIES PkgConfig::MEMIMG_DWARF)
memimg_layer(criu USES runs)
target_compile_definitions(memimg_criu PRIVATE MEMIMG_TLS=$<BOOL:${MEMIMG_TLS}>)
target_include_directories(memimg_criu SYSTEM PRIVATE ${MEMIMG_SSL_INCLUDE_DIRS})
memimg_layer(lazy USES freezing)
if(MEMIMG_FUSE)
  memimg_layer(mount USES runs)
  target_include_directories(memimg_mount SYSTEM PRIVATE ${MEMIMG_LIBFUSE_INCLUDE_DIRS})
else()
  memimg_layer(mount USES runs SOURCES mount/absent/fuse_mount.cc)
endif()

memimg_layer(operations USES capture checkpoint elf files analysis criu lazy mount remote)
target_compile_definitions(memimg_operations PRIVATE MEMIMG_VERSION="${PROJECT_VERSION}")
memimg_layer(c_api USES operations)
get_target_property(parts memimg_c_api MEMIMG_PARTS)

# What users link: it exposes the public headers alone.
add_library(memimg SHARED)
add_library(memimg::memimg ALIAS memimg)
target_link_libraries(memimg PRIVATE ${parts})
target_include_directories(memimg INTERFACE
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/images/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_compile_features(memimg INTERFACE cxx_std_20)
set(exports ${PROJECT_SOURCE_DIR}/cmake/exports.map)
target_link_options(memimg PRIVATE LINKER:-Bsymbolic-functions LINKER:--version-script=${exports})
set_target_properties(memimg PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0 LINK_DEPENDS ${exports})
memimg_sanitize(memimg)

# For the command line, which then stands alone, and for tests, which may look inside.
add_library(memimg_static STATIC)
target_link_libraries(memimg_static PRIVATE ${parts})
target_include_directories(memimg_static INTERFACE include ${PROJECT_SOURCE_DIR}/images/include)
memimg_sanitize(memimg_static)
