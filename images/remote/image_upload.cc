#include "images/remote/image_upload.h"

#include <fmt/chrono.h>
#include <nlohmann/json.hpp>

#include "images/crypto/primitives.h"
#include "images/runs/backings.h"
#include "images/util/buffer.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// The bytes of a layout. Its progress is the furthest that was read, as an upload may start over.
class MeteredLayout final : public Backing {
 public:
  MeteredLayout(const FileLayout& layout, const Progress& progress)
      : layout_(layout), meter_(progress, layout.size()) {}

  void read(std::span<const Transfer> transfers) const override {
    for (const auto& [offset, out] : transfers) {
      layout_.runs.read(Address(offset), out);
      const std::lock_guard lock(mutex_);
      const uint64_t before = std::exchange(furthest_, std::max(furthest_, offset + out.size()));
      meter_.add(furthest_ - before);
    }
  }

 private:
  const FileLayout& layout_;
  mutable std::mutex mutex_;
  mutable Meter meter_;
  mutable uint64_t furthest_ = 0;
};

std::string digest_of_layout(const FileLayout& layout, const Progress& progress) {
  Sha256 sum;
  Meter meter(progress, layout.size());
  const BorrowedBuffer buffer(kBatchBytes);
  for (uint64_t offset = 0; offset < layout.size(); offset += kBatchBytes) {
    const MutableBytes piece = buffer.bytes().first(std::min(kBatchBytes, layout.size() - offset));
    layout.runs.read(Address(offset), piece);
    sum.add(piece);
    meter.add(piece.size());
  }
  return "sha256:" + to_hex(std::move(sum).finish());
}

FileLayout packed_layer(const OneLayerImage& image, const std::string& scratch_directory,
                        const Progress& progress) {
  if (image.compression == Compression::kNone) return image.tar;
  File file = File::temporary(scratch_directory);
  write_stream(image.tar, file, image.compression, progress);
  return FileLayout::of(blob_of(std::move(file)));
}

std::string layer_media_type(Compression compression) {
  return std::string("application/vnd.oci.image.layer.v1.tar") +
         (compression == Compression::kGzip   ? "+gzip"
          : compression == Compression::kZstd ? "+zstd"
                                              : "");
}

std::string image_config(const OneLayerImage& image, const std::string& tar_digest) {
  using Json = nlohmann::ordered_json;
  const std::string created =
      fmt::format("{:%FT%TZ}", fmt::gmtime(static_cast<time_t>(image.created_ns / 1'000'000'000)));
  return Json{{"created", created},
              {"architecture", image.architecture},
              {"os", "linux"},
              {"config", Json::object()},
              {"rootfs", {{"type", "layers"}, {"diff_ids", Json::array({tar_digest})}}},
              {"history", Json::array({{{"created", created}, {"created_by", "memimg export"}}})}}
      .dump();
}

}  // namespace

uint64_t upload_image(Repository& repository, const std::string& name, const OneLayerImage& image,
                      const std::string& scratch_directory, const Progress& progress) {
  // Its digest is of no bytes. A server that is down or refuses us says so before the long work.
  repository.has_blob(Descriptor::of({}, {}));
  const FileLayout layer = packed_layer(image, scratch_directory, progress);
  std::vector<std::string> digests(image.compression == Compression::kNone ? 1 : 2);
  parallel_for(digests.size(), [&](size_t i) {
    digests[i] = i == 0 ? digest_of_layout(image.tar, progress) : digest_of_layout(layer, {});
  });
  const std::string config = image_config(image, digests.front());
  const OciManifest manifest{
      Descriptor::of("application/vnd.oci.image.config.v1+json", bytes_of(config)),
      {{layer_media_type(image.compression), digests.back(), layer.size()}},
      image.annotations};

  std::vector<Descriptor> lacking = manifest.blobs();
  std::erase_if(lacking, [&](const Descriptor& blob) { return repository.has_blob(blob); });
  // A collector may take a blob before the manifest is there to keep it.
  constexpr int kTries = 3;
  for (int i = 0; i < kTries; ++i) {
    for (const Descriptor& blob : lacking) {
      blob.digest == manifest.config.digest
          ? repository.put_blob(blob, BytesBacking(bytes_of(config)))
          : repository.put_blob(blob, MeteredLayout(layer, progress));
    }
    lacking = repository.publish({name}, manifest, "");
    if (lacking.empty()) return layer.size();
  }
  fail(ErrorCode::kIo, "{} keeps losing the blob {}; try again later", repository.url().text(),
       lacking.front().digest);
}

}  // namespace memimg
