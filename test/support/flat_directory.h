#pragma once

#include "criu-mem/checkpoint/flat_layout.h"
#include "criu-mem/operations/open_snapshot.h"

namespace memimg::test {

// Makes `directory`, and writes the flat layout of a snapshot there.
inline void write_flat_directory(const Snapshot& snapshot, const std::string& directory) {
  mkdir(directory.c_str(), 0700);
  for (const auto& [name, file] : lay_out_flat_directory(OpenSnapshot::of(snapshot).data()))
    write_sparse(file, File::open(join_path(directory, name), O_WRONLY | O_CREAT | O_EXCL), {});
}

}  // namespace memimg::test
