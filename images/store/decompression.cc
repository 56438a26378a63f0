// The decoders behind decompressed(). libarchive does most, but it checks no gzip checksum, and
// refuses the large windows of zstd.
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include <array>

#include "images/store/libarchive.h"
#include "images/store/stream.h"

namespace memimg {
namespace {

using namespace std::string_view_literals;

constexpr size_t kExpandedBytes = 128 * kKiB;
constexpr uint64_t kSuspectZeros = 8;
constexpr std::string_view kGzipMagic = "\x1f\x8b\x08";
constexpr std::string_view kZstdMagic = "\x28\xb5\x2f\xfd";

// zstd and LZ4 keep an index or a note in these, before, between or after their own frames.
void pass_skippable_frames(Stream& stream) {
  constexpr size_t kHeaderBytes = 8;
  for (;;) {
    const std::string_view header = stream.peek(kHeaderBytes);
    if (header.size() < kHeaderBytes ||
        (load<uint32_t>(header, 0) & ZSTD_MAGIC_SKIPPABLE_MASK) != ZSTD_MAGIC_SKIPPABLE_START)
      return;
    for (uint64_t left = uint64_t{load<uint32_t>(header, 4)} + kHeaderBytes; left > 0;) {
      const size_t step = std::min<uint64_t>(left, stream.peek().size());
      if (step == 0) throw CutShort(stream.name());
      stream.consume(step);
      left -= step;
    }
  }
}

// A row of frames, each of which ends with its own checksum. Padding may follow the last.
class FrameDecoder : public Stream {
 protected:
  struct Step {
    size_t consumed;
    size_t written;
    bool ends_frame;
  };

  FrameDecoder(std::unique_ptr<Stream> packed, std::string_view magic)
      : Stream(packed->name()),
        packed_(std::move(packed)),
        magic_(magic),
        block_(kExpandedBytes, '\0') {}

  virtual Step decode(std::string_view in, std::string& out) = 0;

 private:
  std::string_view produce() final {
    for (;;) {
      if (is_between_frames_) {
        pass_skippable_frames(*packed_);
        if (!packed_->peek(magic_.size()).starts_with(magic_)) return {};
      }
      const std::string_view in = packed_->peek();
      const Step step = decode(in, block_);
      const size_t last_set = in.substr(0, step.consumed).find_last_not_of('\0');
      zeros_ = last_set == std::string_view::npos ? zeros_ + step.consumed
                                                  : step.consumed - last_set - 1;
      packed_->consume(step.consumed);
      is_between_frames_ = step.ends_frame;
      if (step.written > 0) return {block_.data(), step.written};
      if (!in.empty() || step.ends_frame) continue;
      // A crash can leave zeros for the end of a file, and deflate expands those to other bytes.
      if (zeros_ >= kSuspectZeros) fail_corrupt(name(), "it has only zeros where it should end");
      throw CutShort(name());
    }
  }

  std::unique_ptr<Stream> packed_;
  std::string_view magic_;
  std::string block_;
  bool is_between_frames_ = false;
  uint64_t zeros_ = 0;  // How many the input has ended in, so far.
};

class ZstdDecoder final : public FrameDecoder {
 public:
  explicit ZstdDecoder(std::unique_ptr<Stream> packed)
      : FrameDecoder(std::move(packed), kZstdMagic), context_(ZSTD_createDCtx(), ZSTD_freeDCtx) {
    if (!context_) throw std::bad_alloc();
    ZSTD_DCtx_setParameter(context_.get(), ZSTD_d_windowLogMax,
                           ZSTD_dParam_getBounds(ZSTD_d_windowLogMax).upperBound);
  }

 private:
  Step decode(std::string_view in, std::string& out) override {
    ZSTD_inBuffer from{in.data(), in.size(), 0};
    ZSTD_outBuffer to{out.data(), out.size(), 0};
    const size_t result = ZSTD_decompressStream(context_.get(), &to, &from);
    const ZSTD_ErrorCode error = ZSTD_getErrorCode(result);
    if (error == ZSTD_error_memory_allocation) throw system_error(ENOMEM, "cannot read " + name());
    if (error == ZSTD_error_dictionary_wrong) {
      fail(ErrorCode::kUnsupported, "{} needs a zstd dictionary; decompress it with that first",
           name());
    }
    if (error != ZSTD_error_no_error) fail_corrupt(name(), "zstd: {}", ZSTD_getErrorName(result));
    return {from.pos, to.pos, result == 0};
  }

  std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context_;
};

// Also for zlib's own format.
class GzipDecoder final : public FrameDecoder {
 public:
  explicit GzipDecoder(std::unique_ptr<Stream> packed)
      : FrameDecoder(std::move(packed), kGzipMagic) {
    constexpr int kEitherHeader = 32;
    if (inflateInit2(&state_, MAX_WBITS + kEitherHeader) != Z_OK) throw std::bad_alloc();
  }
  ~GzipDecoder() override { inflateEnd(&state_); }

 private:
  Step decode(std::string_view in, std::string& out) override {
    state_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(in.data()));
    state_.avail_in = in.size();
    state_.next_out = reinterpret_cast<Bytef*>(out.data());
    state_.avail_out = out.size();
    const int status = inflate(&state_, Z_NO_FLUSH);
    if (status != Z_OK && status != Z_STREAM_END && status != Z_BUF_ERROR)
      fail_corrupt(name(), "gzip: {}", state_.msg != nullptr ? state_.msg : zError(status));
    const Step step{in.size() - state_.avail_in, out.size() - state_.avail_out,
                    status == Z_STREAM_END};
    if (step.ends_frame) inflateReset(&state_);
    return step;
  }

  z_stream state_{};
};

// A compressor that is left to libarchive.
struct Filter {
  std::string_view magic;
  const char* name;
  int (*enable)(archive*);
};

constexpr auto kFilters = std::to_array<Filter>({
    {"BZh", "bzip2", archive_read_support_filter_bzip2},
    {"\xfd\x37zXZ", "xz", archive_read_support_filter_xz},
    {"\x5d\0\0"sv, "lzma", archive_read_support_filter_lzma},
    {"LZIP", "lzip", archive_read_support_filter_lzip},
    {"\x04\x22\x4d\x18", "lz4", archive_read_support_filter_lz4},
    {"\x02\x21\x4c\x18", "lz4", archive_read_support_filter_lz4},
    {"\x1f\x9d", "compress", archive_read_support_filter_compress},
    {"begin ", "uuencode", archive_read_support_filter_uu},
    {"begin-base64 ", "uuencode", archive_read_support_filter_uu},
    {"\x89LZO", "lzop", archive_read_support_filter_lzop},
    {"LRZI", "lrzip", archive_read_support_filter_lrzip},
});

class FilterDecoder final : public Stream {
 public:
  FilterDecoder(std::unique_ptr<Stream> packed, const Filter& filter)
      : Stream(packed->name()), packed_(std::move(packed)), library_(name()) {
    // With a warning, libarchive would run another program.
    if (filter.enable(library_.get()) != ARCHIVE_OK) {
      fail(ErrorCode::kUnsupported,
           "{0} is compressed with {1}, which this libarchive lacks; pipe it in through {1}",
           name(), filter.name);
    }
    archive_read_support_format_raw(library_.get());
    archive_entry* entry = nullptr;
    if (!library_.open({[this] { return packed_->take(); }}) ||
        archive_read_next_header(library_.get(), &entry) != ARCHIVE_OK)
      fail_decoding();
  }

 private:
  [[noreturn]] void fail_decoding() const {
    if (packed_->has_ended()) throw CutShort(name());
    library_.fail();
  }

  std::string_view produce() override {
    const void* block = nullptr;
    size_t size = 0;
    la_int64_t offset = 0;
    const int status = archive_read_data_block(library_.get(), &block, &size, &offset);
    if (status == ARCHIVE_EOF) return {};
    if (status != ARCHIVE_OK) fail_decoding();
    return {static_cast<const char*>(block), size};
  }

  std::unique_ptr<Stream> packed_;
  Libarchive library_;
};

bool has_zlib_header(std::string_view head) {
  return std::ranges::count(std::array{"\x78\x01", "\x78\x5e", "\x78\x9c", "\x78\xda"},
                            head.substr(0, 2)) > 0;
}

}  // namespace

std::unique_ptr<Stream> decompressed(std::unique_ptr<Stream> stream) {
  constexpr int kMostLayers = 4;
  // A tar begins with a name, which may look like any magic.
  constexpr size_t kTarMagicAt = 257;
  constexpr std::string_view kTarMagic = "ustar";
  for (int layer = 0; layer < kMostLayers; ++layer) {
    pass_skippable_frames(*stream);
    const std::string_view head = stream->peek(kTarMagicAt + kTarMagic.size());
    if (head.size() > kTarMagicAt && head.substr(kTarMagicAt).starts_with(kTarMagic)) break;
    const auto* filter = std::ranges::find_if(
        kFilters, [&](const Filter& candidate) { return head.starts_with(candidate.magic); });
    if (head.starts_with(kZstdMagic)) {
      stream = std::make_unique<ZstdDecoder>(std::move(stream));
    } else if (head.starts_with(kGzipMagic) || has_zlib_header(head)) {
      stream = std::make_unique<GzipDecoder>(std::move(stream));
    } else if (filter != kFilters.end()) {
      stream = std::make_unique<FilterDecoder>(std::move(stream), *filter);
    } else {
      break;
    }
  }
  return stream;
}

}  // namespace memimg
