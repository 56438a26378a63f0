// hash_kernel.cc is compiled once for each instruction set. It includes nothing but xxHash, so
// that no shared inline function is built with instructions that the machine may lack.
#pragma once

#include <cstddef>
#include <cstdint>

namespace memimg {

// Writes two words, low then high, for each of `count` pages.
using HashKernel = void(const void* pages, size_t count, size_t page_size, const void* key,
                        size_t key_size, uint64_t* out);

HashKernel hash_pages_baseline, hash_pages_avx2, hash_pages_avx512;

// Writes two words likewise.
using ChecksumKernel = void(const void* data, size_t size, uint64_t seed, uint64_t* out);

ChecksumKernel checksum_baseline, checksum_avx2, checksum_avx512;

}  // namespace memimg
