#include "images/format/framing.h"

#include "images/runs/hash.h"
#include "images/util/input_limits.h"
#include "proto/manifest.pb.h"

namespace memimg {
namespace {

std::string sealed_image(uint32_t version, const std::string& payload) {
  pb::Sealed sealed;
  sealed.set_format_version(version);
  sealed.set_payload(payload);
  sealed.set_checksum(checksum(bytes_of(payload), version).to_bytes());
  return ImageBuilder(Magic::kInventory).add(sealed).bytes();
}

std::string bytes_of_image(const FileLayout& image) {
  std::string bytes(std::min(image.size(), limits::kImageBytes), '\0');
  image.runs.read(Address(0), writable_bytes_of(bytes));
  return bytes;
}

}  // namespace

ImageBuilder::ImageBuilder(Magic magic) {
  if (magic != Magic::kInventory) append(bytes_, Magic::kCommon);
  append(bytes_, magic);
}

ImageBuilder& ImageBuilder::add(const Message& record) {
  const size_t size_at = bytes_.size();
  append(bytes_, uint32_t{0});
  record.AppendToString(&bytes_);
  const size_t size = bytes_.size() - size_at - sizeof(uint32_t);
  if (size > limits::kRecordBytes || bytes_.size() > limits::kImageBytes) {
    fail(ErrorCode::kUnsupported, "the process's metadata is too large to be read back");
  }
  store(bytes_, size_at, static_cast<uint32_t>(size));
  return *this;
}

ImageReader::ImageReader(std::string path, std::string bytes, Magic magic)
    : path_(std::move(path)), bytes_(std::move(bytes)) {
  if (bytes_.size() >= sizeof(Magic)) {
    const Magic if_big{load<uint32_t>(bytes_, 0, std::endian::big)};
    if (if_big == Magic::kCommon || if_big == magic) byte_order_ = std::endian::big;
  }
  const auto take_magic = [&] {
    if (bytes_.size() < position_ + sizeof(Magic)) fail_truncated();
    position_ += sizeof(Magic);
    return Magic{load<uint32_t>(bytes_, position_ - sizeof(Magic), byte_order_)};
  };
  Magic found = take_magic();
  if (found == Magic::kCommon) found = take_magic();
  if (found != magic) {
    fail_corrupt(path_, "its magic number is {:#x}, not {:#x}", static_cast<uint32_t>(found),
                 static_cast<uint32_t>(magic));
  }
}

ImageReader::ImageReader(std::string path, const FileLayout& image, Magic magic)
    : ImageReader(std::move(path), bytes_of_image(image), magic) {}

void ImageReader::fail_truncated() const { fail_corrupt(path_, "it is truncated"); }

std::optional<std::string_view> ImageReader::next_raw() {
  const std::string_view rest = std::string_view(bytes_).substr(position_);
  if (rest.empty()) return std::nullopt;
  if (rest.size() < sizeof(uint32_t)) fail_truncated();
  const auto size = load<uint32_t>(rest, 0, byte_order_);
  if (size > limits::kRecordBytes) fail_corrupt(path_, "a record claims {} bytes", size);
  if (size > rest.size() - sizeof size) fail_truncated();
  position_ += sizeof size + size;
  return rest.substr(sizeof size, size);
}

bool ImageReader::next(Message& record) {
  const auto raw = next_raw();
  if (raw && !record.ParseFromArray(raw->data(), static_cast<int>(raw->size()))) {
    fail_corrupt(path_, "the record that ends at byte {} is not valid", position_);
  }
  return raw.has_value();
}

RawImageReader::RawImageReader(const Blob& blob, Magic magic) : blob_(blob) {
  const std::string start =
      blob.read_string_at(0, std::min<uint64_t>(blob.size(), 2 * sizeof magic));
  const ImageReader head(blob_.name(), start, magic);
  position_ = head.position();
  byte_order_ = head.byte_order();
}

uint64_t RawImageReader::skip(uint64_t size) {
  if (size > remaining()) fail_corrupt(blob_.name(), "it is truncated");
  return std::exchange(position_, position_ + size);
}

bool RawImageReader::next(Message& record) {
  if (remaining() == 0) return false;
  uint32_t size = 0;
  blob_.read_at(skip(sizeof size), object_bytes(size));
  reorder(byte_order_, size);
  if (size > limits::kRecordBytes ||
      !record.ParseFromString(blob_.read_string_at(skip(size), size))) {
    fail_corrupt(blob_.name(), "the record near byte {} is not valid", position_);
  }
  return true;
}

std::string seal(const Message& payload, uint32_t format_version) {
  return sealed_image(format_version, payload.SerializeAsString());
}

void unseal(const std::string& path, const std::string& bytes, Message& payload) {
  const auto sealed = ImageReader(path, bytes, Magic::kInventory).expect<pb::Sealed>();
  // Sealing again checks every byte, the framing included.
  if (sealed_image(sealed.format_version(), sealed.payload()) != bytes) {
    fail_corrupt(path, "its checksum is wrong");
  }
  if (sealed.format_version() > kFormatVersion) {
    fail(ErrorCode::kUnsupported,
         "{} has format version {}, and this memimg reads up to {}; upgrade it", path,
         sealed.format_version(), kFormatVersion);
  }
  if (!payload.ParseFromString(sealed.payload())) fail_corrupt(path, "its record is not valid");
}

}  // namespace memimg
