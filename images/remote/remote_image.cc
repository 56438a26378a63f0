#include "images/remote/remote_image.h"

#include <array>
#include <mutex>

#include "images/crypto/primitives.h"
#include "images/runs/backings.h"
#include "images/store/archive_reader.h"
#include "images/util/text.h"

namespace memimg {
namespace {

class FetchedBlob final : public Blob {
 public:
  FetchedBlob(std::string name, std::shared_ptr<Repository> repository, Descriptor descriptor,
              FetchSettings settings)
      : Blob(std::move(name), descriptor.size, now_ns()),
        repository_(std::move(repository)),
        descriptor_(std::move(descriptor)),
        settings_(std::move(settings)) {}

  void read(std::span<const Transfer> transfers) const override {
    for (const auto& [offset, out] : transfers) {
      if (offset > size() || out.size() > size() - offset)
        fail_corrupt(name(), "it is truncated before byte {}", offset + out.size());
    }
    copy().read(transfers);
  }

 private:
  const Backing& copy() const {
    const std::lock_guard lock(mutex_);
    try {
      if (!copy_) copy_ = fetch();
    } catch (const Error& error) {
      throw FetchFailure(error);
    }
    return *copy_;
  }

  std::unique_ptr<const Backing> fetch() const {
    if (descriptor_.media_type.ends_with("+encrypted")) {
      fail(ErrorCode::kUnsupported, "{} is encrypted for an engine; have skopeo decrypt it first",
           name());
    }
    if (size() <= kMiB) {
      std::string bytes(size(), '\0');
      read_checked_blob(*repository_, descriptor_, writable_bytes_of(bytes));
      return std::make_unique<StringBacking>(std::move(bytes));
    }
    File file = File::temporary(settings_.scratch_directory);
    require_room(file, size(), name());
    auto copy = std::make_unique<WritableFile>(std::move(file));
    copy->reserve(size());
    constexpr int kTries = 3;
    for (int i = 0; i < kTries; ++i) {
      if (download_to(*copy) == descriptor_.digest) return copy;
    }
    fail_wrong_blob(name(), descriptor_, "does not match that digest");
  }

  // Returns the digest of what came.
  std::string download_to(WritableBlob& out) const {
    Sha256 sum;
    Meter meter(settings_.progress, size());
    uint64_t offset = 0;
    repository_->read_blob(descriptor_, Range::of(Address(0), size()), [&](Bytes bytes) {
      sum.add(bytes);
      out.write(offset, bytes);
      offset += bytes.size();
      meter.add(bytes.size());
    });
    return "sha256:" + to_hex(std::move(sum).finish());
  }

  std::shared_ptr<Repository> repository_;
  Descriptor descriptor_;
  FetchSettings settings_;
  mutable std::mutex mutex_;
  mutable std::unique_ptr<const Backing> copy_;
};

}  // namespace

std::vector<SavedImage> list_remote_images(const std::shared_ptr<Repository>& repository,
                                           const RemoteUrl& url, const ManifestText& manifest,
                                           const FetchSettings& settings) {
  const std::string where = url.text();
  size_t fetched = 0;
  const auto open_manifest = [&](const JsonValue& entry) {
    constexpr size_t kMostManifests = 100;
    const std::string architecture = entry["platform"]["architecture"].text();
    if (!settings.architecture.empty() && !architecture.empty() &&
        (architecture != settings.architecture || entry["platform"]["os"].text() != "linux"))
      return JsonValue::parse({});
    if (++fetched > kMostManifests) fail_corrupt(where, "its indexes list more than any real ones");
    const auto listed = repository->manifest(read_descriptor(entry, where).digest);
    return JsonValue::parse(listed ? listed->bytes : "");
  };
  const auto open_blob = [&](const JsonValue& descriptor) {
    return std::make_shared<FetchedBlob>(where, repository, read_descriptor(descriptor, where),
                                         settings);
  };
  const JsonValue document = JsonValue::parse(manifest.bytes);
  if (!document["layers"].exists() && !document["manifests"].exists()) {
    fail(ErrorCode::kUnsupported, "{} is not an OCI or Docker image of schema version 2", where);
  }
  return list_images(document, {{}, {bare_digest(manifest.digest())}, {}},
                     {open_manifest, open_blob}, where);
}

bool may_be_checkpoint(const SavedImage& image) {
  for (const auto& [key, value] : image.manifest["annotations"].members()) {
    if (key.find(".checkpoint.") != std::string::npos) return true;
  }
  // Docker's format has no annotations. The last two types are of a file pushed as an artifact.
  constexpr std::array<std::string_view, 4> kConfigTypes{
      "application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json",
      "application/vnd.oci.empty.v1+json", "application/vnd.unknown.config.v1+json"};
  if (std::ranges::count(kConfigTypes, image.manifest["config"]["mediaType"].text()) == 0)
    return false;
  // A checkpoint's image is built from scratch, and has nothing to run.
  const JsonValue config = JsonValue::read(image.config)["config"];
  return config["Cmd"].items().empty() && config["Entrypoint"].items().empty();
}

}  // namespace memimg
