#pragma once

namespace memimg {

// Stored in checkpoints: values are never reused.
enum class Compression {
  kNone = 0,
  kLz4 = 1,
  kZstd = 2,
  kGzip = 3,  // For cores and archives only.
};

}  // namespace memimg
