#include "criu-mem/files/container_files.h"

#include "criu-mem/files/layers.h"
#include "images/store/archive_index.h"
#include "images/store/json_value.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kChangesTar = "rootfs-diff.tar";

// Of the files in a tar, those that have these names.
auto find_in_tar(const std::shared_ptr<const Blob>& tar, const std::set<std::string>& names,
                 const std::string& scratch_directory) {
  const auto index_of = [&](const std::set<std::string>& more) {
    if (!tar || tar->size() == 0) return ArchiveIndex();
    ArchiveReader reader(tar, {}, scratch_directory);
    if (reader.member() && !reader.is_archive()) fail_corrupt(tar->name(), "it is not an archive");
    const auto needs = [&](const std::string& name, const ArchiveReader::Member& /*member*/) {
      return names.contains(name) || more.contains(name) ? ArchiveIndex::Need::kNow
                                                         : ArchiveIndex::Need::kNever;
    };
    return index_archive(reader, needs, scratch_directory);
  };
  ArchiveIndex index = index_of({});
  // A hard link has no bytes. They came earlier, under a name that may not have been wanted.
  return index.linked_to.empty() ? std::move(index.files) : index_of(index.linked_to).files;
}

// The members of a layer that would hide the file `name` of the layers below.
std::vector<std::string> whiteouts_over(const std::string& name) {
  std::vector<std::string> whiteouts;
  for (std::string path = "/" + name; !path.empty(); path.resize(path.rfind('/'))) {
    whiteouts.push_back(whiteout_of(path).substr(1));
    whiteouts.push_back(safe_name(join_path(directory_of(path), kOpaqueMarker)));
  }
  return whiteouts;
}

}  // namespace

ContainerFiles::ContainerFiles(OpenByName member, CriuImages images,
                               const ContainerRecord& container, std::set<std::string> wanted,
                               std::string scratch_directory)
    : member_(std::move(member)),
      images_(std::move(images)),
      container_(container),
      wanted_(std::move(wanted)),
      scratch_directory_(std::move(scratch_directory)) {
  try {
    for (const std::string& name : images_.names) {
      if (between(name, "mountpoints-", ".img")) tables_.emplace_back(*images_.open(name));
    }
  } catch (const Error& error) {
    // Only a restore cannot do without them.
    if (error.code() != ErrorCode::kCorrupt) throw;
    tables_.clear();
  }
}

ContainerFiles::Place ContainerFiles::place_of(const std::string& path) const {
  Place place = place_in(tables_.empty() ? nullptr : &tables_.front(), path);
  // Nothing says which namespace the file was in, so they must agree.
  for (const MountTable& table : tables_) {
    const Place other = place_in(&table, path);
    if (other.tar != place.tar || other.name != place.name) return {.is_in_root = false};
  }
  return place;
}

// CRIU has the mounts as they were. Without its table, the engine's list will do.
ContainerFiles::Place ContainerFiles::place_in(const MountTable* table,
                                               const std::string& path) const {
  constexpr const char* kSharedMemory = "/dev/shm";
  const ContainerRecord::Mount* record = nullptr;
  std::string point;
  if (table == nullptr) {
    if (path_below(kSharedMemory, path)) point = kSharedMemory;
    for (const ContainerRecord::Mount& mount : container_.mounts) {
      if (mount.destination.size() < point.size() || !path_below(mount.destination, path)) continue;
      record = &mount;
      point = mount.destination;
    }
  } else if (const MountTable::Mount* mount = table->mount_of(path)) {
    point = mount->point;
    record = record_of(*mount);
    const std::string image = fmt::format("tmpfs-dev-{}.tar.gz.img", mount->device);
    if (std::ranges::binary_search(images_.names, image))
      return {false, "", "", image, safe_name(mount->root + path.substr(point.size()))};
  }
  if (point.empty()) return {true, container_.root, path, kChangesTar, safe_name(path)};

  const std::string rest = path.substr(point.size());
  Place place{false, record != nullptr ? record->source : "", rest};
  if (record != nullptr && !record->member.empty()) {
    place.tar = record->member;
    place.name = safe_name(record->folder + rest);
  } else if (point == kSharedMemory) {
    place.tar = "devshm-checkpoint.tar";
    place.name = safe_name(rest);
  }
  return place;
}

const ContainerRecord::Mount* ContainerFiles::record_of(const MountTable::Mount& mount) const {
  const ContainerRecord::Mount* found = nullptr;
  for (const ContainerRecord::Mount& record : container_.mounts) {
    if (record.destination == mount.point) found = &record;
  }
  if (found != nullptr || mount.root.empty()) return found;
  // Its destination went through a link, such as /var/run. Its source gives it away.
  for (const ContainerRecord::Mount& record : container_.mounts) {
    if (!record.source.ends_with(mount.root)) continue;
    if (found != nullptr && found->source != record.source) return nullptr;
    found = &record;
  }
  return found;
}

const ContainerFiles::Blobs& ContainerFiles::files_in(const std::string& tar) {
  if (const auto known = read_.find(tar); known != read_.end()) return known->second;
  if (const auto known = unreadable_.find(tar); known != unreadable_.end())
    throw Error(known->second);
  try {
    const auto blob = tar.ends_with(".img") ? images_.open(tar) : member_(tar);
    std::set<std::string> names;
    for (const std::string& path : blob ? wanted_ : std::set<std::string>()) {
      const Place place = place_of(path);
      if (place.tar != tar) continue;
      names.insert(place.name);
      if (!place.is_in_root) continue;
      for (std::string& whiteout : whiteouts_over(place.name)) names.insert(std::move(whiteout));
    }
    return read_[tar] = find_in_tar(blob, names, scratch_directory_);
  } catch (const Error& error) {
    unreadable_.emplace(tar, error);
    throw;
  }
}

std::shared_ptr<const Blob> ContainerFiles::find(const std::string& path) {
  const Place place = place_of(path);
  if (place.tar.empty()) return nullptr;
  const Blobs& files = files_in(place.tar);
  const auto file = files.find(place.name);
  return file == files.end() ? nullptr : file->second;
}

// Podman and CRI-O list such files. containerd has whiteouts among the changes.
bool ContainerFiles::was_deleted(const std::string& path) {
  const Place place = place_of(path);
  if (!place.is_in_root) return false;
  if (!deleted_) deleted_ = JsonValue::read(member_("deleted.files")).texts();
  const Blobs& changes = files_in(kChangesTar);
  return std::ranges::any_of(
             *deleted_,
             [&](const std::string& gone) { return !gone.empty() && path_below(gone, path); }) ||
         (!changes.empty() &&
          std::ranges::any_of(whiteouts_over(place.name),
                              [&](const std::string& name) { return changes.contains(name); }));
}

}  // namespace memimg
