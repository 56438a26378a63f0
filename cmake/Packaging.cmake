include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/memimg)
install(TARGETS memimg EXPORT memimg)
install(DIRECTORY criu-mem/include/ images/include/ TYPE INCLUDE)
install(EXPORT memimg NAMESPACE memimg:: FILE memimgConfig.cmake DESTINATION ${package_dir})
write_basic_package_version_file(memimgConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/memimgConfigVersion.cmake DESTINATION ${package_dir})

# Paths in it are relative to the file, so that it is right under any prefix.
file(RELATIVE_PATH libdir_to_includedir ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(cmake/memimg.pc.in memimg.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/memimg.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

if(TARGET memimg_cli)
  install(TARGETS memimg_cli)
  install(FILES docs/memimg.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
  install(FILES tools/memimg/completion.bash RENAME memimg
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endif()
install(FILES README.md LICENSE TYPE DOC)
install(DIRECTORY docs TYPE DOC FILES_MATCHING PATTERN *.md PATTERN *.png)

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The memimg authors")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "gdb, gdb-multiarch, criu, age")
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "fuse3, libcurl4, libdebuginfod1, libssl3")
include(CPack)
