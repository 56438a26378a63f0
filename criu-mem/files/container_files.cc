#include "criu-mem/files/container_files.h"

#include <nlohmann/json.hpp>

#include "images/store/archive_index.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// By the directory in the container, with a slash at its end: the tar that has its files.
using Layers = std::map<std::string, std::string>;

// Podman's config.dump lists them. Other engines save none.
void add_volumes(const Bundle& bundle, Layers& layers) {
  const std::shared_ptr<const Blob> blob =
      bundle.store->open(bundle.place, "config.dump", Store::Reach::kInside);
  if (!blob || blob->size() > limits::kRecordBytes) return;
  const auto config = nlohmann::json::parse(blob->read_string_at(0, blob->size()), nullptr,
                                            /*allow_exceptions=*/false);
  if (!config.contains("namedVolumes")) return;
  for (const nlohmann::json& volume : config["namedVolumes"]) {
    const auto name_in = [&](const char* key) {
      return volume.contains(key) && volume[key].is_string() ? safe_name(volume[key]) : "";
    };
    if (!name_in("dest").empty())
      layers["/" + name_in("dest") + "/"] = "volumes/" + name_in("volumeName") + ".tar";
  }
}

// Of the files in a layer, those that have these names.
ContainerFiles find_in_layer(const std::shared_ptr<const Blob>& layer,
                             const std::set<std::string>& names,
                             const std::string& scratch_directory) {
  if (!layer || layer->size() == 0) return {};
  const auto index_of = [&](const std::set<std::string>& more) {
    ArchiveReader reader(layer, {});
    const auto needs = [&](const std::string& name, const ArchiveReader::Member& /*member*/) {
      return names.contains(name) || more.contains(name) ? ArchiveIndex::Need::kNow
                                                         : ArchiveIndex::Need::kNever;
    };
    return index_archive(reader, needs, scratch_directory);
  };
  ArchiveIndex index = index_of({});
  // A hard link has no bytes. They came earlier, under a name that may not have been wanted.
  ContainerFiles files =
      index.linked_to.empty() ? std::move(index.files) : index_of(index.linked_to).files;
  std::erase_if(files, [&](const auto& file) { return !names.contains(file.first); });
  return files;
}

}  // namespace

ContainerFiles find_container_files(const Bundle& bundle, const std::set<std::string>& wanted,
                                    const std::string& scratch_directory) {
  Layers layers{{"/", "rootfs-diff.tar"}, {"/dev/shm/", "devshm-checkpoint.tar"}};
  add_volumes(bundle, layers);

  ContainerFiles found;
  std::set<std::string> rest = wanted;
  // An inner directory comes first, and hides what the outer ones have there.
  for (auto layer = layers.rbegin(); layer != layers.rend(); ++layer) {
    std::set<std::string> names;
    std::erase_if(rest, [&](const std::string& path) {
      const auto name = between(path, layer->first, "");
      return name && names.emplace(*name).second;
    });
    if (names.empty()) continue;
    const auto tar = bundle.store->open(bundle.place, layer->second, Store::Reach::kInside);
    for (const auto& [name, blob] : find_in_layer(tar, names, scratch_directory))
      found[layer->first + name] = blob;
  }
  return found;
}

}  // namespace memimg
