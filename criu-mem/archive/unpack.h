// Archives and compressed cores, told by their content. All of them are untrusted.
#pragma once

#include <map>
#include <memory>
#include <set>

#include <memimg/progress.h>

#include "images/util/file.h"
#include "images/util/path.h"

namespace memimg {

// One of the two is set.
struct Unpacked {
  File core;
  std::shared_ptr<ScratchDirectory> scratch;
  std::string checkpoint;  // Inside `scratch`.
};

// Reads `input`, which may be a pipe, to its end. Writes only below `scratch_parent`.
Unpacked unpack(const File& input, const std::string& scratch_parent, const Progress& progress);

// Those of the `wanted` paths that a container had changed, unpacked beside its checkpoint.
std::map<std::string, std::string> unpack_changed_files(const Unpacked& archive,
                                                        const std::set<std::string>& wanted);

}  // namespace memimg
