#include "images/store/container_image.h"

#include "images/store/archive_reader.h"
#include "images/store/digested_blob.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// As engines show them.
constexpr size_t kShortIdDigits = 12;

// Walks from an index to its images.
class ImageLister {
 public:
  ImageLister(const ImageParts& parts, const std::string& where) : parts_(parts), where_(where) {}

  std::vector<SavedImage> take() && { return std::move(images_); }

  // `names` are from the indexes above `document`.
  void add(const JsonValue& document, const ImageNames& names) {
    constexpr size_t kDeepestIndex = 4;
    constexpr size_t kMostManifests = 10'000;
    if (document["layers"].exists()) {
      SavedImage& image =
          images_.emplace_back(SavedImage{names, {}, document, parts_.blob(document["config"])});
      image.id = bare_digest(document["config"]["digest"].text());
      for (const JsonValue& layer : document["layers"].items())
        image.layers.push_back(parts_.blob(layer));
    }
    for (const JsonValue& entry : document["manifests"].items()) {
      if (names.digests.size() == kDeepestIndex || ++manifests_ > kMostManifests)
        fail_corrupt(where_, "its indexes list more than any real ones");
      // A record of how the image was built.
      if (entry["platform"]["os"].text() == "unknown") continue;
      ImageNames inner = names;
      inner.digests.push_back(bare_digest(entry["digest"].text()));
      for (const char* key : {"io.containerd.image.name", "org.opencontainers.image.ref.name"}) {
        if (std::string tag = entry["annotations"][key].text(); !tag.empty())
          inner.tags.push_back(std::move(tag));
      }
      add(parts_.manifest(entry), inner);
    }
  }

 private:
  const ImageParts& parts_;
  const std::string& where_;
  std::vector<SavedImage> images_;
  size_t manifests_ = 0;
};

// The files of the images at one place.
class ImageFolder {
 public:
  ImageFolder(const Store& store, std::string place) : store_(store), place_(std::move(place)) {}

  std::vector<SavedImage> images() const {
    const ImageParts parts{
        [this](const JsonValue& descriptor) { return JsonValue::read(open_blob(descriptor)); },
        [this](const JsonValue& descriptor) { return open_blob(descriptor); }};
    std::vector<SavedImage> images;
    if (const JsonValue index = JsonValue::read(open("index.json")); index["manifests"].exists())
      images = list_images(index, {}, parts, place_);
    if (!images.empty()) return images;
    const JsonValue manifest = JsonValue::read(open("manifest.json"));
    images = list_images(manifest, {}, parts, place_);
    for (const JsonValue& entry : manifest.items()) {
      if (entry["Layers"].exists()) images.push_back(dockers_image(entry));
    }
    return images;
  }

 private:
  std::shared_ptr<const Blob> open(const std::string& name) const {
    if (safe_name(name).empty()) return nullptr;
    // Docker links a layer that two images have.
    const std::optional<std::string> inside =
        path_below(place_, store_.locate(join_path(place_, safe_name(name))));
    if (!inside || inside->empty()) return nullptr;
    return store_.open(place_, inside->substr(1), Store::Reach::kInside);
  }

  std::shared_ptr<const Blob> open_blob(const JsonValue& descriptor) const {
    std::string path = descriptor["digest"].text();
    const std::string hex = bare_digest(path);
    // Only a compressed layer is read whole.
    const std::string type = descriptor["mediaType"].text();
    const bool is_checked =
        path.starts_with("sha256:") && (type.ends_with("gzip") || type.ends_with("zstd"));
    std::ranges::replace(path, ':', '/');
    for (const std::string& name : {"blobs/" + path, hex, hex + ".manifest.json"}) {
      if (std::shared_ptr<const Blob> blob = open(name))
        return is_checked ? checked_when_read_through(std::move(blob), hex) : blob;
    }
    return nullptr;
  }

  SavedImage dockers_image(const JsonValue& entry) const {
    SavedImage image;
    const std::string config = name_of(entry["Config"].text());
    image.id = bare_digest(config.substr(0, config.find('.')));
    image.tags = entry["RepoTags"].texts();
    for (const std::string& layer : entry["Layers"].texts()) image.layers.push_back(open(layer));
    return image;
  }

  const Store& store_;
  std::string place_;
};

}  // namespace

std::string bare_digest(const std::string& reference) {
  const std::string digest = reference.substr(reference.rfind('@') + 1);
  return digest.starts_with("sha256:") || digest.starts_with("sha512:")
             ? digest.substr(digest.find(':') + 1)
             : reference;
}

bool ImageNames::has_digest(const std::string& reference) const {
  const std::string hex = lower_case(bare_digest(reference));
  return !hex.empty() && (hex == id || std::ranges::count(digests, hex) > 0);
}

bool ImageNames::is_called(const std::string& reference) const {
  const std::string hex = lower_case(bare_digest(reference));
  if (has_digest(reference) || (hex.size() >= kShortIdDigits && id.starts_with(hex))) return true;
  return std::ranges::any_of(tags, [&](const std::string& tag) {
    const std::string path = "/" + tag;
    return path.ends_with("/" + reference) || path.ends_with("/" + reference + ":latest");
  });
}

std::vector<SavedImage> list_images(const JsonValue& document, const ImageNames& names,
                                    const ImageParts& parts, const std::string& where) {
  ImageLister lister(parts, where);
  lister.add(document, names);
  return std::move(lister).take();
}

std::vector<SavedImage> list_saved_images(const Store& store, const std::string& place) {
  std::vector<SavedImage> images;
  // An index has an entry for each tag of an image.
  for (SavedImage& image : ImageFolder(store, store.locate(place)).images()) {
    const auto same = std::ranges::find(images, image.id, &SavedImage::id);
    if (same == images.end()) {
      images.push_back(std::move(image));
      continue;
    }
    same->tags.insert(same->tags.end(), image.tags.begin(), image.tags.end());
    same->digests.insert(same->digests.end(), image.digests.begin(), image.digests.end());
  }
  return images;
}

std::string distinct_name(const SavedImage& image, const std::vector<SavedImage>& images) {
  for (const std::string& tag : image.tags) {
    if (std::ranges::count_if(images,
                              [&](const SavedImage& other) { return other.is_called(tag); }) == 1)
      return tag;
  }
  return image.id.substr(0, kShortIdDigits);
}

}  // namespace memimg
