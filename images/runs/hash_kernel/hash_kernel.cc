#include "images/runs/hash_kernel/hash_kernel.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace memimg {

void MEMIMG_HASH_KERNEL(const void* pages, size_t count, size_t page_size, const void* key,
                        size_t key_size, uint64_t* out) {
  for (size_t i = 0; i < count; ++i) {
    const XXH128_hash_t hash = XXH3_128bits_withSecret(
        static_cast<const char*>(pages) + i * page_size, page_size, key, key_size);
    out[2 * i] = hash.low64;
    out[2 * i + 1] = hash.high64;
  }
}

void MEMIMG_CHECKSUM_KERNEL(const void* data, size_t size, uint64_t seed, uint64_t* out) {
  const XXH128_hash_t hash = XXH3_128bits_withSeed(data, size, seed);
  out[0] = hash.low64;
  out[1] = hash.high64;
}

}  // namespace memimg
