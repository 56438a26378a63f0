// Archives and compressed cores, told by their content. All of them are untrusted.
#pragma once

#include <memory>

#include <memimg/progress.h>

#include "images/util/file.h"
#include "images/util/path.h"

namespace memimg {

// Either the core is set, or the rest.
struct Unpacked {
  File core;
  std::shared_ptr<ScratchDirectory> scratch;
  std::string checkpoint;  // Inside `scratch`.
  File archive;            // Open if its volumes were left in it.
};

// Reads `input`, which may be a pipe, to its end. Writes only below `scratch_parent`.
Unpacked unpack(const File& input, const std::string& scratch_parent, const Progress& progress);

}  // namespace memimg
