// libfuse, which is loaded only when something is mounted.
#pragma once

#define FUSE_USE_VERSION 35
#include <fuse_lowlevel.h>

#include "images/util/shared_library.h"

// One of its functions.
#define MEMIMG_LIBFUSE(function) MEMIMG_FUNCTION_OF(libfuse(), function)

namespace memimg {

inline const SharedLibrary& libfuse() {
  static const SharedLibrary kLibrary(FUSE_MINOR_VERSION < 17 ? "libfuse3.so.3" : "libfuse3.so.4");
  return kLibrary;
}

}  // namespace memimg
