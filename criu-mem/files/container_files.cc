#include "criu-mem/files/container_files.h"

#include <nlohmann/json.hpp>
#include <unistd.h>

#include "criu-mem/archive/archive_reader.h"
#include "images/util/input_limits.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// By the directory in the container, with a slash at its end: the tar that has its files.
using Layers = std::map<std::string, std::string>;

// Podman's config.dump lists them. Other engines save none.
void add_volumes(const std::string& config_path, Layers& layers) {
  const auto status = status_of(config_path);
  if (!status || !S_ISREG(status->st_mode) ||
      static_cast<uint64_t>(status->st_size) > limits::kRecordBytes)
    return;
  const auto config = nlohmann::json::parse(File::open_regular(config_path).read_to_end(), nullptr,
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

class FileUnpacker {
 public:
  FileUnpacker(std::string bundle, const Unpacked& unpacked, std::string scratch_parent)
      : bundle_(std::move(bundle)),
        unpacked_(unpacked),
        scratch_parent_(std::move(scratch_parent)) {}

  // `names` are relative to `directory`, as they are in the layer.
  void unpack_from(const std::string& layer, const std::string& directory,
                   const std::set<std::string>& names) {
    const File tar = open_layer(layer);
    if (!tar.is_open() || tar.size() == 0) return;
    // A hard link has no bytes. They came earlier, under a name that may not have been wanted.
    std::map<std::string, std::string> holder_of;
    std::map<std::string, std::string> copies = unpack_members(tar, names, holder_of);
    std::set<std::string> holders;
    for (const auto& [name, holder] : holder_of) holders.insert(holder);
    std::map<std::string, std::string> unused;
    const auto held = holders.empty() ? unused : unpack_members(tar, holders, unused);
    for (const auto& [name, holder] : holder_of) {
      if (held.contains(holder)) copies[name] = held.at(holder);
    }
    for (const auto& [name, copy] : copies) result_.copies[directory + name] = copy;
  }

  ContainerFiles take() { return std::move(result_); }

 private:
  File open_layer(const std::string& layer) const {
    if (const std::string path = resolve_under(bundle_, layer); status_of(path))
      return File::open_regular(path);
    if (!unpacked_.archive.is_open() || !layer.starts_with("volumes/")) return {};
    ArchiveReader reader = read_from_start(unpacked_.archive);
    while (const auto member = reader.next()) {
      if (member->type != ArchiveReader::Type::kFile || safe_name(member->path) != layer) continue;
      File copy = File::temporary(scratch_parent_);
      reader.copy_to(copy);
      return copy;
    }
    return {};
  }

  static ArchiveReader read_from_start(const File& file) {
    lseek(file.descriptor(), 0, SEEK_SET);
    return {file, {}};
  }

  std::map<std::string, std::string> unpack_members(
      const File& tar, const std::set<std::string>& names,
      std::map<std::string, std::string>& hard_links) {
    std::map<std::string, std::string> copies;
    ArchiveReader reader = read_from_start(tar);
    while (const auto member = reader.next()) {
      const std::string name = safe_name(member->path);
      if (!names.contains(name)) continue;
      // As in tar, a later member replaces an earlier.
      copies.erase(name);
      hard_links.erase(name);
      if (member->type == ArchiveReader::Type::kHardLink)
        hard_links[name] = safe_name(member->link);
      if (member->type != ArchiveReader::Type::kFile) continue;
      if (!result_.scratch) result_.scratch = std::make_shared<ScratchDirectory>(scratch_parent_);
      // Under a name of our own, so the archive has no say in where it goes.
      copies[name] = fmt::format("{}/{}", result_.scratch->path(), ++files_made_);
      reader.copy_to(File::open(copies[name], O_RDWR | O_CREAT | O_EXCL));
    }
    return copies;
  }

  std::string bundle_;
  const Unpacked& unpacked_;
  std::string scratch_parent_;
  ContainerFiles result_;
  size_t files_made_ = 0;
};

}  // namespace

ContainerFiles unpack_container_files(const std::string& checkpoint, const Unpacked& unpacked,
                                      const std::set<std::string>& wanted,
                                      const std::string& scratch_parent) {
  const std::string directory = canonical_path(checkpoint);
  if (unpacked.scratch ? directory == unpacked.scratch->path() : name_of(directory) != "checkpoint")
    return {};
  const std::string bundle = directory_of(directory);
  Layers layers{{"/", "rootfs-diff.tar"}, {"/dev/shm/", "devshm-checkpoint.tar"}};
  add_volumes(bundle + "/config.dump", layers);

  FileUnpacker unpacker(bundle, unpacked, scratch_parent);
  std::set<std::string> rest = wanted;
  // An inner directory comes first, and hides what the outer ones have there.
  for (auto layer = layers.rbegin(); layer != layers.rend(); ++layer) {
    std::set<std::string> names;
    std::erase_if(rest, [&](const std::string& path) {
      const auto name = between(path, layer->first, "");
      return name && names.emplace(*name).second;
    });
    if (!names.empty()) unpacker.unpack_from(layer->second, layer->first, names);
  }
  return unpacker.take();
}

}  // namespace memimg
