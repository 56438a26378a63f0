#include "criu-mem/files/image_files.h"

#include "criu-mem/files/image_storage.h"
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

std::optional<ImageFiles> ImageFiles::of_container(const ContainerRecord& container) {
  if (container.image.empty()) return std::nullopt;
  // A tag may have moved since, so it counts only if there is nothing better.
  const auto stored = find_stored_image(container.storage, [&](const ImageNames& image) {
    return container.image_id.empty() ? image.is_called(container.image)
                                      : image.has_digest(container.image_id);
  });
  if (!stored) return std::nullopt;
  ImageFiles files(container.image);
  for (const std::string& layer : stored->layers)
    files.layers_.push_back(layer_in_directory(layer));
  return files;
}

ImageFiles ImageFiles::named(const std::string& name, const ContainerRecord& container,
                             const std::set<std::string>& wanted,
                             const std::string& scratch_directory,
                             std::vector<std::string>& warnings) {
  ImageFiles files(name);
  ImageNames names;
  if (const NestedName nested = NestedName::split(name); status_of(nested.path)) {
    const SavedImage image = choose_image(nested, container, scratch_directory);
    std::set<std::string> last_parts;
    for (const std::string& path : wanted) last_parts.insert(name_of(path));
    for (auto layer = image.layers.rbegin(); layer != image.layers.rend(); ++layer) {
      if (!*layer) fail_corrupt(name, "it lacks a layer");
      files.layers_.push_back(layer_in_archive(*layer, last_parts, scratch_directory));
    }
    names = static_cast<const ImageNames&>(image);
  } else if (const auto stored = find_stored_image(container.storage, [&](const ImageNames& image) {
               return image.is_called(name);
             })) {
    for (const std::string& layer : stored->layers)
      files.layers_.push_back(layer_in_directory(layer));
    names = static_cast<const ImageNames&>(*stored);
  } else {
    fail(ErrorCode::kNotFound, "{} is neither a file nor an image in local storage", name);
  }
  if (!container.image_id.empty() && !names.has_digest(container.image_id)) {
    warnings.push_back(fmt::format(
        "{} has the id {:.12}, but the container's image was {:.12}; unless one was converted from "
        "the other, its files may not be those that the process saw",
        name, names.id, container.image_id));
  }
  return files;
}

Candidate ImageFiles::find(const std::string& path) const {
  Layer::Entry entry = look_through(layers_, path);
  if (entry.type != Layer::Entry::Type::kFile)
    fail(ErrorCode::kNotFound, "the image {} has no file {}", name_, path);
  return std::move(entry.file);
}

}  // namespace memimg
