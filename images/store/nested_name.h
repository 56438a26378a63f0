#pragma once

#include <string>

namespace memimg {

// A name that may go on inside an archive or a saved image, as in cores.zip/app.core.
struct NestedName {
  std::string path;   // Of this machine.
  std::string inner;  // Empty for the whole.

  // A file that has the whole name wins. Images may also be spelled as for skopeo, such as
  // oci:FOLDER:TAG. If nothing fits, all of `name` is the path.
  static NestedName split(const std::string& name);
};

}  // namespace memimg
