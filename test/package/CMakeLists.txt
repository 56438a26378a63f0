# A user's project. test/package/run builds it against the installed package, and
# test/package/minimal against a checkout.
cmake_minimum_required(VERSION 3.22)
project(consumer C CXX)

if(MEMIMG_GIT_URL)
  include(FetchContent)
  FetchContent_Declare(memimg GIT_REPOSITORY ${MEMIMG_GIT_URL} GIT_TAG main)
  FetchContent_MakeAvailable(memimg)
else()
  find_package(memimg 0.1 REQUIRED)
endif()

add_executable(consumer consumer.cc)
target_link_libraries(consumer PRIVATE memimg::memimg)
