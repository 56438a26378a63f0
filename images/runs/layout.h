// A layout says which bytes an output has, before any is read. Whatever writes, streams or serves
// the output then needs to know nothing else about it.
#pragma once

#include <map>

#include <memimg/compression.h>

#include "images/runs/blob.h"

namespace memimg {

// The bytes of one output file, as runs.
struct FileLayout {
  // By offset, from 0, with no gaps and nothing missing.
  RunMap runs;
  // What they point into, apart from the snapshot that the layout was made of.
  std::shared_ptr<const void> owned;

  static FileLayout of(std::string bytes);
  static FileLayout of(const std::shared_ptr<const Blob>& blob);

  uint64_t size() const { return runs.empty() ? 0 : std::prev(runs.end())->range.end.value(); }
};

// By the name of the file.
using DirectoryLayout = std::map<std::string, FileLayout>;

// Into an empty file, on all cores. Zeros become holes.
void write_sparse(const FileLayout& layout, const File& out, const Progress& progress);
// In order, so `out` may be a pipe.
void write_stream(const FileLayout& layout, const File& out, Compression compression,
                  const Progress& progress);
bool have_same_bytes(const FileLayout& first, const FileLayout& second);
// Reads it in order, on this thread, and returns its checksum. `copy` gets the bytes too.
Hash checksum(const FileLayout& layout, WritableBlob* copy = nullptr);

}  // namespace memimg
