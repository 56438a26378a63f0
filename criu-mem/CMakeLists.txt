add_library(memimg_objects OBJECT
  analysis/debug_file.cc
  analysis/diff.cc
  analysis/report.cc
  analysis/search.cc
  analysis/slim.cc
  analysis/unwinder.cc
  api/c_api.cc
  api/open.cc
  archive/archive_reader.cc
  archive/container_files.cc
  archive/unpack.cc
  capture/area_reader.cc
  capture/audit.cc
  capture/copy_up.cc
  capture/describe.cc
  capture/fatal_signal.cc
  capture/file_catalog.cc
  capture/file_survey.cc
  capture/host.cc
  capture/injection.cc
  capture/kernel_features.cc
  capture/live_file.cc
  capture/mapping_log.cc
  capture/mirror.cc
  capture/own_page.cc
  capture/page_walk.cc
  capture/pinning.cc
  capture/procfs.cc
  capture/ptrace.cc
  capture/soft_dirty_tracker.cc
  capture/survey.cc
  capture/target.cc
  capture/target_memory.cc
  capture/task_thread.cc
  capture/tracer.cc
  capture/tracker.cc
  capture/userfaultfd_tracker.cc
  checkpoint/checkpoint_reader.cc
  checkpoint/checkpoint_writer.cc
  checkpoint/criu_registers.cc
  checkpoint/dedup.cc
  checkpoint/dump.cc
  checkpoint/file_table.cc
  checkpoint/metadata_writer.cc
  checkpoint/prune.cc
  checkpoint/verify.cc
  checkpoint/watch.cc
  elf/core_layout.cc
  elf/core_reader.cc
  elf/core_writer.cc
  elf/freebsd_notes.cc
  elf/linux_notes.cc
  elf/loader.cc
  elf/sysroot.cc
  model/elf_image.cc
  model/file_evidence.cc
  model/leases.cc
  model/machine.cc
  model/mapped_files.cc
  model/process.cc
  model/snapshot.cc
  model/snapshot_data.cc
  model/unstopped.cc)
target_include_directories(memimg_objects PUBLIC include)
target_compile_definitions(memimg_objects PRIVATE MEMIMG_VERSION="${PROJECT_VERSION}")
target_link_libraries(memimg_objects PUBLIC memimg_images PkgConfig::MEMIMG_FORMATS
  PRIVATE memimg_warnings nlohmann_json::nlohmann_json)

set(parts memimg_objects memimg_images memimg_proto memimg_hash_kernels)

# What users link: it exposes the public headers alone.
add_library(memimg SHARED)
add_library(memimg::memimg ALIAS memimg)
target_link_libraries(memimg PRIVATE ${parts})
target_include_directories(memimg INTERFACE
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/images/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_compile_features(memimg INTERFACE cxx_std_20)
target_link_options(memimg PRIVATE LINKER:-Bsymbolic-functions)
set_target_properties(memimg PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)
memimg_sanitize(memimg)

# For the command line, which then stands alone, and for tests, which may look inside.
add_library(memimg_static STATIC)
target_link_libraries(memimg_static PRIVATE ${parts})
target_include_directories(memimg_static INTERFACE include ${PROJECT_SOURCE_DIR}/images/include)
memimg_sanitize(memimg_static)
