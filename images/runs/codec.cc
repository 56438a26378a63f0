#include "images/runs/codec.h"

#include <libdeflate.h>
#include <lz4.h>
#include <lz4frame.h>
#include <zstd.h>

#include <memory>
#include <new>

namespace memimg {
namespace {

constexpr int kZstdLevel = 1;
constexpr int kGzipLevel = 1;

// Returns 0 if the result does not fit.
size_t zstd_compress(Bytes plain, MutableBytes out, bool with_checksum) {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> kContext(
      ZSTD_createCCtx(), ZSTD_freeCCtx);
  if (!kContext) throw std::bad_alloc();
  ZSTD_CCtx_reset(kContext.get(), ZSTD_reset_session_only);
  ZSTD_CCtx_setParameter(kContext.get(), ZSTD_c_compressionLevel, kZstdLevel);
  ZSTD_CCtx_setParameter(kContext.get(), ZSTD_c_checksumFlag, with_checksum ? 1 : 0);
  const size_t size =
      ZSTD_compress2(kContext.get(), out.data(), out.size(), plain.data(), plain.size());
  return ZSTD_isError(size) ? 0 : size;
}

size_t lz4_frame(Bytes plain, MutableBytes out) {
  LZ4F_preferences_t preferences{};
  preferences.frameInfo.blockSizeID = LZ4F_max1MB;
  preferences.frameInfo.contentChecksumFlag = LZ4F_contentChecksumEnabled;
  const size_t size =
      LZ4F_compressFrame(out.data(), out.size(), plain.data(), plain.size(), &preferences);
  return LZ4F_isError(size) ? 0 : size;
}

size_t gzip_frame(Bytes plain, MutableBytes out) {
  thread_local const std::unique_ptr<libdeflate_compressor, decltype(&libdeflate_free_compressor)>
      kContext(libdeflate_alloc_compressor(kGzipLevel), libdeflate_free_compressor);
  if (!kContext) throw std::bad_alloc();
  return libdeflate_gzip_compress(kContext.get(), plain.data(), plain.size(), out.data(),
                                  out.size());
}

}  // namespace

size_t compress_block(Compression codec, Bytes plain, MutableBytes out) {
  size_t size = 0;
  if (codec == Compression::kZstd) {
    size = zstd_compress(plain, out, /*with_checksum=*/false);
  } else if (codec == Compression::kLz4) {
    size = LZ4_compress_default(text_of(plain).data(), reinterpret_cast<char*>(out.data()),
                                static_cast<int>(plain.size()), static_cast<int>(out.size()));
  }
  if (size != 0 && size < plain.size() / 8 * 7) return size;
  std::memcpy(out.data(), plain.data(), plain.size());
  return plain.size();
}

bool expand_block(Compression codec, Bytes stored, MutableBytes plain) {
  if (codec == Compression::kZstd) {
    thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> kContext(
        ZSTD_createDCtx(), ZSTD_freeDCtx);
    if (!kContext) throw std::bad_alloc();
    return ZSTD_decompressDCtx(kContext.get(), plain.data(), plain.size(), stored.data(),
                               stored.size()) == plain.size();
  }
  const int capacity = static_cast<int>(plain.size());
  return LZ4_decompress_safe(text_of(stored).data(), reinterpret_cast<char*>(plain.data()),
                             static_cast<int>(stored.size()), capacity) == capacity;
}

bool expand_zlib(Bytes stored, MutableBytes plain) {
  const std::unique_ptr<libdeflate_decompressor, decltype(&libdeflate_free_decompressor)> context(
      libdeflate_alloc_decompressor(), libdeflate_free_decompressor);
  if (!context) throw std::bad_alloc();
  return libdeflate_zlib_decompress(context.get(), stored.data(), stored.size(), plain.data(),
                                    plain.size(), nullptr) == LIBDEFLATE_SUCCESS;
}

std::string compress_frame(Compression codec, Bytes plain) {
  // More than the worst case of all three formats.
  std::string frame(plain.size() + plain.size() / 4 + kKiB, '\0');
  const MutableBytes out = writable_bytes_of(frame);
  const size_t size = codec == Compression::kZstd
                          ? zstd_compress(plain, out, /*with_checksum=*/true)
                      : codec == Compression::kLz4 ? lz4_frame(plain, out)
                                                   : gzip_frame(plain, out);
  if (size == 0) throw std::bad_alloc();
  frame.resize(size);
  return frame;
}

}  // namespace memimg
