#include "criu-mem/files/image_registry.h"

namespace memimg {
namespace {

// Podman records the digest of the configuration, by which no registry finds an image.
bool may_record_manifest(const Container& container) {
  return container.engine != "Podman" && is_sha256("sha256:" + container.image_id);
}

}  // namespace

std::optional<RemoteUrl> origin_of_image(const Container& container) {
  const size_t slash = container.image.find('/');
  if (slash == std::string::npos || container.image.find_first_of(".:") > slash)
    return std::nullopt;
  try {
    return RemoteUrl::parse("oci://" + container.image);
  } catch (const Error&) {
    return std::nullopt;
  }
}

SavedImage find_remote_image(const RemoteUrl& url, const Container& container,
                             const RemoteOptions& remote, FetchSettings settings) {
  const auto repository = Repository::open(url, http_settings(remote));
  const RemoteUrl named = url.or_latest();
  std::optional<ManifestText> manifest;
  if (url.kind == RemoteUrl::Kind::kRegistry && !is_sha256(url.name) &&
      may_record_manifest(container))
    manifest = repository->manifest("sha256:" + container.image_id);
  if (!manifest) manifest = repository->manifest(named.name);
  if (!manifest) fail(ErrorCode::kNotFound, "there is no image {}", named.text());

  const auto images = list_remote_images(repository, named, *manifest, settings);
  for (const SavedImage& image : images) {
    if (image.has_digest(container.image_id)) return image;
  }
  // A process need not be of its image's architecture: it may be a 32-bit one.
  const std::string architecture = std::exchange(settings.architecture, "");
  if (!container.image_id.empty()) {
    for (const SavedImage& image : list_remote_images(repository, named, *manifest, settings)) {
      if (image.id == container.image_id) return image;
    }
  }
  if (images.empty())
    fail(ErrorCode::kNotFound, "{} has no image for linux/{}", named.text(), architecture);
  return images.front();
}

}  // namespace memimg
