#include "criu-mem/files/layers.h"

#include <sys/xattr.h>

#include <array>

#include "images/store/archive_index.h"

namespace memimg {
namespace {

using EntryType = Layer::Entry::Type;

class DirectoryLayer final : public Layer {
 public:
  explicit DirectoryLayer(std::string directory) : directory_(std::move(directory)) {}

  Entry at(const std::string& path) override {
    const std::string place = directory_ + path;
    struct stat status {};
    if (lstat(place.c_str(), &status) != 0) {
      if (path.empty() || (errno != ENOENT && errno != ENAMETOOLONG))
        fail_errno("cannot examine {}", place);
      return {};
    }
    if (S_ISDIR(status.st_mode)) return {.type = EntryType::kFolder, .is_opaque = is_opaque(place)};
    if (S_ISLNK(status.st_mode)) return {EntryType::kLink, read_link(place).value_or("")};
    if (S_ISREG(status.st_mode)) return {.type = EntryType::kFile, .file = {place}};
    return {EntryType::kOther};  // Such as the device that is overlayfs's whiteout.
  }

 private:
  static bool is_opaque(const std::string& folder) {
    return std::ranges::any_of(
        std::array{"trusted.overlay.opaque", "user.overlay.opaque", "user.fuseoverlayfs.opaque"},
        [&](const char* attribute) {
          char value = 0;
          return lgetxattr(folder.c_str(), attribute, &value, 1) == 1 && value == 'y';
        });
  }

  std::string directory_;
};

class ArchiveLayer final : public Layer {
 public:
  ArchiveLayer(std::shared_ptr<const Blob> archive, std::set<std::string> likely_names,
               std::string scratch_directory)
      : archive_(std::move(archive)),
        likely_names_(std::move(likely_names)),
        scratch_directory_(std::move(scratch_directory)) {}

  Entry at(const std::string& path) override {
    if (failure_) std::rethrow_exception(failure_);
    try {
      if (entries_.empty()) entries_ = read_entries();
    } catch (const Error&) {
      failure_ = std::current_exception();
      throw;
    }
    const auto entry = entries_.find(path);
    return entry == entries_.end() ? Entry() : entry->second;
  }

 private:
  std::map<std::string, Entry> read_entries() const {
    ArchiveReader reader(archive_, {}, scratch_directory_);
    if (reader.member() && !reader.is_archive())
      fail_corrupt(archive_->name(), "it is not an archive");
    const auto needs = [&](const std::string& name, const ArchiveReader::Member& /*member*/) {
      return likely_names_.contains(name_of(name)) ? ArchiveIndex::Need::kNow
                                                   : ArchiveIndex::Need::kMaybe;
    };
    const ArchiveIndex index = index_archive(reader, needs, scratch_directory_);
    std::map<std::string, Entry> entries{{"", {EntryType::kFolder}}};
    for (const auto& [name, member] : index.headers) {
      std::string path = "/" + name;
      entries[path] = {S_ISDIR(member.mode) ? EntryType::kFolder : EntryType::kOther};
      // A folder need not be a member.
      do path.resize(path.rfind('/'));
      while (entries.try_emplace(path, Entry{EntryType::kFolder}).second);
    }
    for (const auto& [name, target] : index.symbolic_links)
      entries["/" + name] = {EntryType::kLink, target};
    for (const auto& [name, blob] : index.files)
      entries["/" + name] = {.type = EntryType::kFile, .file = {.blob = blob}};
    return entries;
  }

  std::shared_ptr<const Blob> archive_;
  std::set<std::string> likely_names_;
  std::string scratch_directory_;
  std::map<std::string, Entry> entries_;
  std::exception_ptr failure_;
};

// As look_through, for a path that has no links but perhaps its last part.
Layer::Entry topmost_entry(const std::vector<std::unique_ptr<Layer>>& layers,
                           const std::string& path) {
  for (const std::unique_ptr<Layer>& layer : layers) {
    const auto has = [&](const std::string& name) {
      return layer->at(name).type != EntryType::kAbsent;
    };
    bool hides_lower = false;
    std::string reached;
    Layer::Entry entry = layer->at(reached);
    while (reached != path && entry.type == EntryType::kFolder) {
      hides_lower = hides_lower || entry.is_opaque || has(join_path(reached, kOpaqueMarker));
      reached = path.substr(0, path.find('/', reached.size() + 1));
      hides_lower = hides_lower || has(whiteout_of(reached));
      entry = layer->at(reached);
    }
    if (entry.type != EntryType::kAbsent) return reached == path ? entry : Layer::Entry();
    if (hides_lower) break;
  }
  return {};
}

}  // namespace

std::string whiteout_of(const std::string& path) {
  return std::string(path).insert(path.rfind('/') + 1, ".wh.");
}

std::unique_ptr<Layer> layer_in_directory(std::string directory) {
  return std::make_unique<DirectoryLayer>(std::move(directory));
}

std::unique_ptr<Layer> layer_in_archive(std::shared_ptr<const Blob> archive,
                                        std::set<std::string> likely_names,
                                        std::string scratch_directory) {
  return std::make_unique<ArchiveLayer>(std::move(archive), std::move(likely_names),
                                        std::move(scratch_directory));
}

Layer::Entry look_through(const std::vector<std::unique_ptr<Layer>>& layers,
                          const std::string& path) {
  const auto link_at = [&](const std::string& part) {
    const Layer::Entry entry = topmost_entry(layers, part);
    return entry.type == EntryType::kLink ? std::optional(entry.link) : std::nullopt;
  };
  return topmost_entry(layers, follow_links(path, link_at));
}

}  // namespace memimg
