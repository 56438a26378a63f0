// Independent compressed blocks. Thread-safe.
#pragma once

#include <memimg/compression.h>

#include "images/util/bytes.h"

namespace memimg {

// Writes the block's stored form to `out`, which is as large as `plain`, and returns its size. A
// block that would not shrink by an eighth is stored raw, as CRIU does.
size_t compress_block(Compression codec, Bytes plain, MutableBytes out);

// False unless `stored` expands to exactly fill `plain`.
[[nodiscard]] bool expand_block(Compression codec, Bytes stored, MutableBytes plain);
[[nodiscard]] bool expand_zlib(Bytes stored, MutableBytes plain);

// A whole frame in the format of the lz4, zstd or gzip command. Frames may be concatenated.
std::string compress_frame(Compression codec, Bytes plain);

}  // namespace memimg
