#include "images/store/archive_store.h"

#include <array>
#include <filesystem>

#include "images/store/link_file.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// Whether it is an image that only describes, as opposed to one with memory, files or queued data.
bool is_metadata_image(const std::string& name) {
  constexpr std::array kWithData{"pages-",      "memimg-hashes-", "ghost-file-", "ipcns-",
                                 "tmpfs-",      "pipes-data",     "fifo-data",   "sk-queues",
                                 "tcp-stream-", "bpfmap-data",    "amdgpu-"};
  return name.ends_with(".img") && std::ranges::none_of(kWithData, [&](const char* prefix) {
           return name.starts_with(prefix);
         });
}

// What a container engine saves beside a checkpoint can be large.
bool can_wait(const std::string& name) {
  return name.starts_with("volumes/") || name.starts_with("artifacts/") || name == "ctr.log" ||
         name == "container.log";
}

// By its name: pages or their hashes, a layer of an image, or a tar that no engine saves.
bool may_hold_pages(const std::string& name) {
  constexpr size_t kDigestDigits = 64;
  if (name.ends_with(".img"))
    return name.starts_with("pages-") || name.starts_with("memimg-hashes-");
  if (name.size() >= kDigestDigits && name.find_first_not_of("0123456789abcdef") >= kDigestDigits)
    return !name.ends_with(".json");
  return name.find(".tar") != std::string::npos && name != "rootfs-diff.tar" &&
         name != "devshm-checkpoint.tar";
}

}  // namespace

ArchiveStore::ArchiveStore(ArchiveReader& reader, const std::string& scratch_directory, Use use)
    : root_(reader.name()) {
  using Need = ArchiveIndex::Need;
  const auto needs = [&](const std::string& name, const ArchiveReader::Member& member) {
    // Coming back for a small one would cost more than it saves.
    if (can_wait(name)) return member.size > kMiB ? Need::kMaybe : Need::kNow;
    if (member.size > limits::kImageBytes && is_metadata_image(name_of(name)))
      fail_corrupt(root_, "no real {} has {} bytes", name, member.size);
    return use == Use::kSkim && may_hold_pages(name_of(name)) ? Need::kLittle : Need::kNow;
  };
  index_ = index_archive(reader, needs, scratch_directory);
  for (const auto& [name, blob] : index_.files) {
    if (!can_wait(name)) places_.insert(directory_of(join_path(root_, name)));
  }
}

std::string ArchiveStore::locate(const std::string& place) const {
  return root_ + follow_links(place.substr(root_.size()), [&](const std::string& path) {
           if (name_of(path) == names::kLatest) return link_at(path.substr(1));
           const auto link = index_.symbolic_links.find(path.substr(1));
           return link == index_.symbolic_links.end() ? std::nullopt : std::optional(link->second);
         });
}

std::optional<std::string> ArchiveStore::link_at(const std::string& name) const {
  if (const auto link = index_.symbolic_links.find(name); link != index_.symbolic_links.end())
    return link->second;
  for (const std::string& file_name : link_file_names(name)) {
    if (const auto file = index_.files.find(file_name); file != index_.files.end())
      return link_file_target(*file->second);
  }
  return std::nullopt;
}

std::string ArchiveStore::prefix_of(const std::string& place) const {
  return place == root_ ? "" : label(place) + "/";
}

std::string ArchiveStore::label(const std::string& place) const {
  return place == root_ ? "." : place.substr(root_.size() + 1);
}

Store::Status ArchiveStore::status(const std::string& place) const {
  if (!places_.contains(place)) throw system_error(ENOENT, "cannot open the checkpoint " + place);
  return {};
}

std::vector<std::string> ArchiveStore::list(const std::string& place) const {
  if (!path_below(root_, place)) return {};
  const std::string prefix = prefix_of(place);
  std::set<std::string> names;
  for (auto file = index_.files.lower_bound(prefix);
       file != index_.files.end() && file->first.starts_with(prefix); ++file) {
    const std::string_view rest = std::string_view(file->first).substr(prefix.size());
    names.emplace(rest.substr(0, rest.find('/')));
  }
  return {names.begin(), names.end()};
}

std::shared_ptr<const Blob> ArchiveStore::open(const std::string& place, const std::string& name,
                                               Reach /*reach*/) const {
  const auto file = index_.files.find(prefix_of(place) + name);
  return file == index_.files.end() ? nullptr : file->second;
}

std::vector<FolderEntry> ArchiveStore::entries(const std::string& place,
                                               const Wanted& wanted) const {
  const std::string prefix = prefix_of(place);
  const auto is_wanted = [&](const std::string& name) {
    for (size_t slash = name.find('/'); slash != std::string::npos;
         slash = name.find('/', slash + 1)) {
      if (!wanted(name.substr(0, slash))) return false;
    }
    return wanted(name);
  };
  std::map<std::string, FolderEntry> by_name;
  for (const auto& [path, member] : index_.headers) {
    if (!path.starts_with(prefix) || !is_wanted(path.substr(prefix.size()))) continue;
    FolderEntry entry{path.substr(prefix.size()), member.mode, member.uid, member.gid,
                      member.modified_ns.value_or(0)};
    if (const auto file = index_.files.find(path); file != index_.files.end()) {
      entry.mode = S_IFREG | (entry.mode & ALLPERMS);  // A hard link has no type.
      entry.contents = file->second;
      entry.contents->read({});  // Unpacks it, now that its turn has come.
    } else if (member.type == ArchiveReader::Type::kHardLink) {
      fail_corrupt(root_, "{} is a link to {}, which it lacks", path, member.link);
    }
    if (member.type == ArchiveReader::Type::kSymbolicLink) entry.link = member.link;
    by_name.insert_or_assign(path, std::move(entry));
  }
  std::vector<FolderEntry> found;
  found.reserve(by_name.size());
  for (auto& [path, entry] : by_name) found.push_back(std::move(entry));
  return found;
}

std::optional<Store::Parent> ArchiveStore::parent(const std::string& place) const {
  const std::optional<std::string> link = link_at(prefix_of(place) + names::kParent);
  if (!link) {
    // An archiver that follows links, as zip does, has put a copy there.
    const std::string copy = join_path(place, names::kParent);
    if (!places_.contains(copy)) return std::nullopt;
    return Parent{names::kParent, copy};
  }
  const std::string& target = *link;
  if (is_url(target)) return Parent{target, std::nullopt};
  // An absolute link meant something on another machine; at best, a directory beside this one.
  const std::string inside =
      (std::filesystem::path(prefix_of(place)) /
       (target.starts_with('/') ? "../" + name_of(safe_name(target)) : target) / "")
          .lexically_normal();
  const std::string found = inside == "." ? root_ : directory_of(join_path(root_, inside));
  return Parent{target, places_.contains(found) ? std::optional(found) : std::nullopt};
}

// As on a disk, were it unpacked.
uint64_t ArchiveStore::used_bytes(const std::string& place) const {
  uint64_t bytes = 0;
  for (const std::string& name : list(place)) {
    if (const auto blob = open(place, name, Reach::kInside))
      bytes += round_up(blob->size(), 4 * kKiB);
  }
  return bytes;
}

}  // namespace memimg
