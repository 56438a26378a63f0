#include "images/runs/hash.h"

#include <sys/random.h>

#include <array>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "images/runs/hash_kernel/hash_kernel.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

struct Kernels {
  HashKernel* pages;
  ChecksumKernel* checksum;
};

Kernels best_kernels() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f")) return {hash_pages_avx512, checksum_avx512};
  if (__builtin_cpu_supports("avx2")) return {hash_pages_avx2, checksum_avx2};
#endif
  return {hash_pages_baseline, checksum_baseline};
}

}  // namespace

std::string Hash::to_bytes() const {
  std::string bytes;
  append(bytes, *this);
  return bytes;
}

Hash checksum(Bytes data, uint64_t seed) {
  static ChecksumKernel* const kKernel = best_kernels().checksum;
  std::array<uint64_t, 2> words{};
  kKernel(data.data(), data.size(), seed, words.data());
  return {words[0], words[1]};
}

Hash checksum(const File& file) {
  Checksummer sum;
  const BorrowedBuffer buffer(256 * kKiB);
  for (uint64_t offset = 0;;) {
    const size_t got = file.read_some_at(offset, buffer.bytes());
    if (got == 0) return sum.result();
    sum.add(buffer.bytes().first(got));
    offset += got;
  }
}

struct Checksummer::State : XXH3_state_t {};

Checksummer::Checksummer() : state_(std::make_unique<State>()) { XXH3_128bits_reset(state_.get()); }
Checksummer::~Checksummer() = default;

void Checksummer::add(Bytes data) { XXH3_128bits_update(state_.get(), data.data(), data.size()); }

Hash Checksummer::result() const {
  const XXH128_hash_t hash = XXH3_128bits_digest(state_.get());
  return {hash.low64, hash.high64};
}

std::string random_bytes(size_t size) {
  std::string bytes(size, '\0');
  if (getentropy(bytes.data(), size) != 0) fail_errno("cannot get random bytes");
  return bytes;
}

PageHasher::PageHasher(std::string key, uint64_t page_size)
    : key_(std::move(key)), page_size_(page_size) {
  hash(bytes_of(std::string(page_size, '\0')), {&zero_page_, 1});
}

void PageHasher::hash(Bytes pages, std::span<Hash> out) const {
  static HashKernel* const kKernel = best_kernels().pages;
  kKernel(pages.data(), pages.size() / page_size_, page_size_, key_.data(), key_.size(),
          reinterpret_cast<uint64_t*>(out.data()));
}

}  // namespace memimg
