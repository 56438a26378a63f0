#include "criu-mem/files/image_files.h"

#include "images/store/archive_store.h"
#include "images/store/directory_store.h"
#include "images/store/nested_name.h"

namespace memimg {
namespace {

std::vector<SavedImage> saved_images_at(const std::string& path,
                                        const std::string& scratch_directory) {
  File file = File::open(path);
  const mode_t mode = file.status().st_mode;
  if (S_ISDIR(mode)) return list_saved_images(DirectoryStore(), path);
  ArchiveReader reader = S_ISREG(mode)
                             ? ArchiveReader(blob_of(std::move(file)), {}, scratch_directory)
                             : ArchiveReader(std::move(file), {}, scratch_directory);
  if (!reader.is_archive()) return {};
  const ArchiveStore archive(reader, scratch_directory);
  return list_saved_images(archive, archive.root());
}

SavedImage choose_image(const NestedName& name, const ContainerRecord& container,
                        const std::string& scratch_directory) {
  const std::vector<SavedImage> images = saved_images_at(name.path, scratch_directory);
  if (images.empty()) {
    fail(ErrorCode::kInvalidArgument,
         "{} is not an OCI layout, or an OCI or Docker archive; for unpacked files, {} their root",
         name.path, describe(Remedy::kGiveSysroot));
  }
  if (name.inner.empty() && images.size() == 1) return images.front();
  for (const std::string& reference : name.inner.empty()
                                          ? std::vector{container.image_id, container.image}
                                          : std::vector{name.inner}) {
    const auto fits = [&](const SavedImage& image) { return image.is_called(reference); };
    if (std::ranges::count_if(images, fits) == 1) return *std::ranges::find_if(images, fits);
  }
  std::string names;
  for (const SavedImage& image : images)
    (names += names.empty() ? "" : ", ") += join_path(name.path, distinct_name(image, images));
  fail(ErrorCode::kNotFound, "it is not clear which image of {} is meant; give one of them: {}",
       name.path, names);
}

}  // namespace

ImageFiles::ImageFiles(ImageSearch search, const ContainerRecord& container,
                       std::vector<std::string>& warnings)
    : search_(std::move(search)),
      container_(container),
      warnings_(warnings),
      name_(search_.name.empty() ? container.image : search_.name) {
  // A tag may have moved since, so it counts only if there is nothing better.
  const auto is_containers = [&](const ImageNames& image) {
    return container.image_id.empty() ? image.is_called(container.image)
                                      : image.has_digest(container.image_id);
  };
  if (!search_.name.empty()) {
    use_named();
  } else if (container.image.empty()) {
    return;
  } else if (const auto stored = find_stored_image(container.storage, is_containers)) {
    use(*stored);
  } else if (search_.remote.fetch) {
    to_fetch_ = origin_of_image(container);
  }
}

void ImageFiles::use_named() {
  if (is_url(name_)) {
    use(find_remote_image(RemoteUrl::parse(name_), container_, search_.remote, search_.fetching));
  } else if (const NestedName nested = NestedName::split(name_); status_of(nested.path)) {
    use(choose_image(nested, container_, search_.fetching.scratch_directory));
  } else if (const auto stored = find_stored_image(
                 container_.storage,
                 [&](const ImageNames& image) { return image.is_called(name_); })) {
    use(*stored);
  } else {
    fail(ErrorCode::kNotFound, "{} is neither a file nor an image in local storage", name_);
  }
}

void ImageFiles::use(const SavedImage& image) {
  std::set<std::string> last_parts;
  for (const std::string& path : search_.wanted) last_parts.insert(name_of(path));
  for (auto layer = image.layers.rbegin(); layer != image.layers.rend(); ++layer) {
    if (!*layer) fail_corrupt(name_, "it lacks a layer");
    layers_.push_back(layer_in_archive(*layer, last_parts, search_.fetching.scratch_directory));
  }
  is_there_ = true;
  warn_if_other(image);
}

void ImageFiles::use(const StoredImage& image) {
  for (const std::string& layer : image.layers) layers_.push_back(layer_in_directory(layer));
  is_there_ = true;
  warn_if_other(image);
}

void ImageFiles::warn_if_other(const ImageNames& image) {
  if (container_.image_id.empty() || image.has_digest(container_.image_id)) return;
  warnings_.push_back(fmt::format(
      "{} has the id {:.12}, but the container's image was {:.12}; unless one was converted from "
      "the other, its files may not be those that the process saw",
      name_, image.id, container_.image_id));
}

void ImageFiles::warn_of_failure(const Error& error) {
  if (error.code() == ErrorCode::kCancelled) throw Error(error);
  const std::string warning = fmt::format("cannot fetch the image {}: {}", name_, error.what());
  if (std::ranges::count(warnings_, warning) == 0) warnings_.push_back(warning);
}

bool ImageFiles::is_there() {
  if (const std::optional<RemoteUrl> url = std::exchange(to_fetch_, std::nullopt)) {
    try {
      use(find_remote_image(*url, container_, search_.remote, search_.fetching));
    } catch (const Error& error) {
      warn_of_failure(error);
    }
  }
  return is_there_;
}

Candidate ImageFiles::find(const std::string& path) {
  try {
    Layer::Entry entry = look_through(layers_, path);
    if (entry.type == Layer::Entry::Type::kFile) return std::move(entry.file);
  } catch (const FetchFailure& failure) {
    if (!search_.name.empty()) throw;
    warn_of_failure(failure);
    fail(ErrorCode::kNotFound, "{} may be in a layer that could not be fetched", path);
  }
  fail(ErrorCode::kNotFound, "the image {} has no file {}", name_, path);
}

std::string ImageFiles::remedy() const {
  std::string remedy = fmt::format("{} a saved copy of {}", describe(Remedy::kGiveImage), name_);
  if (!search_.remote.fetch && origin_of_image(container_))
    remedy += fmt::format(", or {}", describe(Remedy::kAllowFetch));
  return remedy;
}

}  // namespace memimg
