add_executable(lazy_restore lazy_restore.cc)
target_link_libraries(lazy_restore PRIVATE memimg::memimg memimg_warnings Threads::Threads)
