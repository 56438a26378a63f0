# The public headers, which every layer may include.
add_library(memimg_headers INTERFACE)
target_include_directories(memimg_headers INTERFACE
  ${PROJECT_SOURCE_DIR}/images/include ${PROJECT_SOURCE_DIR}/criu-mem/include)

# memimg_layer(FOLDER [USES layer...] [LIBRARIES target...] [SOURCES file...])
#
# Makes the target memimg_NAME, where NAME is the folder's own name, of the folder's .cc files. In a
# unity build it is one translation unit. It can use the layers in USES and those below them, and no
# other:
# - Its include path has a link to each of those folders, and not the source tree.
# - With the tests, it is also linked with those alone, which catches a call through a public header.
function(memimg_layer folder)
  cmake_parse_arguments(PARSE_ARGV 1 layer "" "" "USES;LIBRARIES;SOURCES")
  cmake_path(GET folder FILENAME name)
  set(target memimg_${name})
  if(NOT layer_SOURCES)
    file(GLOB layer_SOURCES CONFIGURE_DEPENDS ${folder}/*.cc)
  endif()
  add_library(${target} OBJECT ${layer_SOURCES})
  set_target_properties(${target} PROPERTIES UNITY_BUILD_BATCH_SIZE 0)

  set(view ${PROJECT_BINARY_DIR}/layers/${name})
  file(RELATIVE_PATH path ${PROJECT_SOURCE_DIR} ${CMAKE_CURRENT_SOURCE_DIR}/${folder})
  cmake_path(GET path PARENT_PATH above)
  file(MAKE_DIRECTORY ${view}/${above})
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/${path} ${view}/${path} SYMBOLIC)
  target_include_directories(${target} PUBLIC ${view})

  list(TRANSFORM layer_USES PREPEND memimg_)
  target_link_libraries(${target} PUBLIC memimg_headers ${layer_USES} ${layer_LIBRARIES}
    PRIVATE memimg_warnings)
  memimg_sanitize(${target})

  # CMake links only the objects of a direct dependency, so this names all of them.
  set(parts ${target})
  foreach(below IN LISTS layer_USES layer_LIBRARIES)
    get_target_property(theirs ${below} MEMIMG_PARTS)
    if(NOT theirs)
      set(theirs ${below})
    endif()
    list(APPEND parts ${theirs})
  endforeach()
  list(REMOVE_DUPLICATES parts)
  set_target_properties(${target} PROPERTIES MEMIMG_PARTS "${parts}")

  if(MEMIMG_BUILD_TESTS AND NOT MEMIMG_SANITIZE)
    add_library(${target}_alone MODULE)
    target_link_libraries(${target}_alone PRIVATE ${parts})
    target_link_options(${target}_alone PRIVATE LINKER:--no-undefined)
    set_target_properties(${target}_alone PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${view})
  endif()
endfunction()
