#include "criu-mem/operations/snapshot_tree.h"

#include "criu-mem/checkpoint/flat_layout.h"
#include "criu-mem/elf/core_layout.h"
#include "criu-mem/model/file_copy.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kSysrootFolder = "sysroot";
constexpr const char* kFlatFolder = "images";

std::atomic<uint64_t> trees_made = 0;

mode_t type_in_sysroot(const SysrootLayout::Entry& entry) {
  if (entry.is_folder()) return S_IFDIR;
  if (entry.file == nullptr) return S_IFLNK;
  // A link lets a debugger find what lies beside the file, such as its debug file. But a mount can
  // outlast the file that was checked.
  const std::shared_ptr<const FileOnDisk>& on_disk = entry.file->on_disk;
  const auto now = on_disk ? status_of(on_disk->path()) : std::nullopt;
  return now && stamp_of(*now) == stamp_of(on_disk->status()) ? S_IFLNK : S_IFREG;
}

}  // namespace

SnapshotTree::SnapshotTree(Snapshot snapshot, const MountOptions& options)
    : version_(++trees_made),
      snapshot_(std::move(snapshot)),
      data_(OpenSnapshot::of(snapshot_).data()),
      options_(options),
      chosen_(data_.process(options.pid)) {
  if (data_.coverage() == Coverage::kPagesOnly) return;
  core_names_[kCore] = &chosen_;
  for (const ProcessRecord& process : data_.processes()) {
    if (process.state != ProcessState::kZombie)
      core_names_[fmt::format("{}.{}", kCore, process.pid)] = &process;
  }
}

std::optional<Tree::Item> SnapshotTree::find(const std::string& path) {
  if (path.empty() || path == kSysrootFolder || path == kFlatFolder)
    return Item{S_IFDIR, data_.time_ns()};
  std::string_view rest = path;
  const std::string_view top = take_until(rest, '/');
  const std::lock_guard lock(mutex_);
  if (top == kSysrootFolder) {
    const auto entry = sysroot().entries().find(std::string(rest));
    if (entry != sysroot().entries().end()) return in_sysroot(entry->second);
  } else if (top == kFlatFolder) {
    const auto image = images().find(std::string(rest));
    if (image != images().end()) return file(image->second);
  } else if (const auto named = core_names_.find(path); named != core_names_.end()) {
    Item item = file(core(*named->second));
    item.modified_ns = opened_ns_;  // gdb warns if the program's file is newer.
    return item;
  }
  return std::nullopt;
}

Tree::Listing SnapshotTree::list(const std::string& path) {
  std::string_view rest = path;
  const std::string_view top = take_until(rest, '/');
  const std::lock_guard lock(mutex_);
  Listing listing;
  if (top == kSysrootFolder) {
    const std::string folder = rest.empty() ? "" : fmt::format("{}/", rest);
    for (const auto& [inside, entry] : sysroot().entries()) {
      const auto name = between(inside, folder, "");
      if (name && name->find('/') == std::string_view::npos)
        listing.emplace(*name, type_in_sysroot(entry));
    }
  } else if (top == kFlatFolder) {
    for (const auto& [name, contents] : images()) listing[name] = S_IFREG;
  } else {
    listing = {{kSysrootFolder, S_IFDIR}, {kFlatFolder, S_IFDIR}};
    for (const auto& [name, process] : core_names_) listing[name] = S_IFREG;
  }
  return listing;
}

std::optional<std::string> SnapshotTree::program() {
  const std::lock_guard lock(mutex_);
  const std::optional<std::string>& path = sysroot().program();
  return path ? std::optional(join_path(kSysrootFolder, *path)) : std::nullopt;
}

Tree::Item SnapshotTree::file(const FileLayout& layout) {
  return {S_IFREG, data_.time_ns(), {shared_from_this(), &layout}, {}, version_};
}

Tree::Item SnapshotTree::in_sysroot(const SysrootLayout::Entry& entry) {
  const mode_t type = type_in_sysroot(entry);
  if (type != S_IFREG) {
    return {type, data_.time_ns(), nullptr,
            entry.file != nullptr ? entry.file->on_disk->path() : entry.link};
  }
  if (!files_.contains(entry.file)) files_.emplace(entry.file, lay_out_file(*entry.file));
  return file(files_.at(entry.file));
}

const FileLayout& SnapshotTree::core(const ProcessRecord& process) {
  if (const auto known = cores_.find(&process); known != cores_.end()) return known->second;
  CoreOptions options;
  options.pid = process.pid;
  options.all = options_.all;
  options.salvage = options_.salvage;
  CoreLayout layout = lay_out_core(data_, options, OpenSnapshot::of(snapshot_).digests_to_take());
  if (&process != &chosen_) sysroot();
  for (const std::string& path : contested_[&process]) {
    options_.on_warning(fmt::format("{}/{} is another process's file, not that of {}; {}",
                                    kSysrootFolder, path, process.pid,
                                    describe(Remedy::kChooseProcess)));
  }
  return cores_[&process] = std::move(layout.file);
}

const SysrootLayout& SnapshotTree::sysroot() {
  if (sysroot_) return *sysroot_;
  SysrootLayout all(data_, chosen_);
  for (const ProcessRecord& process : data_.processes()) {
    if (&process != &chosen_) contested_[&process] = all.add(SysrootLayout(data_, process));
  }
  return sysroot_.emplace(std::move(all));
}

const DirectoryLayout& SnapshotTree::images() {
  if (images_) return *images_;
  // CRIU would restore zeros in the place of a page that its images do not list.
  if (data_.coverage() == Coverage::kWhole && data_.originals() != nullptr &&
      data_.originals()->is_from_criu())
    require_restorable(data_, "the source");
  return images_.emplace(lay_out_flat_directory(data_));
}

}  // namespace memimg
