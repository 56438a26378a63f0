set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})

add_library(memimg_proto OBJECT)
foreach(schema core manifest memory mounts pages remote tasks)
  add_custom_command(
    OUTPUT ${generated}/proto/${schema}.pb.cc ${generated}/proto/${schema}.pb.h
    COMMAND protobuf::protoc -I${PROJECT_SOURCE_DIR} --cpp_out=${generated} proto/${schema}.proto
    DEPENDS ${schema}.proto)
  target_sources(memimg_proto PRIVATE ${generated}/proto/${schema}.pb.cc)
endforeach()
target_include_directories(memimg_proto SYSTEM PUBLIC ${generated})
target_link_libraries(memimg_proto PUBLIC protobuf::libprotobuf-lite)
memimg_sanitize(memimg_proto)
