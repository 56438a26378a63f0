#include "criu-mem/operations/store_tree.h"

#include "images/format/level.h"
#include "images/util/text.h"

namespace memimg {

StoreTree::StoreTree(std::shared_ptr<Store> store, const std::string& folder,
                     const MountOptions& options, OpenOptions open)
    : store_(std::move(store)),
      folder_(store_->locate(folder)),
      options_(options),
      open_(std::move(open)) {
  open_.progress = nullptr;
}

std::optional<Tree::Item> StoreTree::find(const std::string& path) {
  if (path.empty()) return Item{S_IFDIR, store_->status(folder_).changed_ns};
  std::string_view rest = path;
  const std::string name(take_until(rest, '/'));
  if (rest.empty()) return find_level(name);
  const std::shared_ptr<SnapshotTree> level = open_level(name);
  return level ? level->find(std::string(rest)) : std::nullopt;
}

Tree::Listing StoreTree::list(const std::string& path) {
  std::string_view rest = path;
  const std::string name(take_until(rest, '/'));
  if (!name.empty()) {
    const std::shared_ptr<SnapshotTree> level = open_level(name);
    return level ? level->list(std::string(rest)) : Listing();
  }
  Listing listing;
  for (const std::string& level : store_->list(folder_)) {
    if (const std::optional<Item> item = find_level(level)) listing[level] = item->type;
  }
  return listing;
}

void StoreTree::tidy() {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock || Clock::now() - used_at_ < std::chrono::seconds(2)) return;
  last_used_ = nullptr;
  std::erase_if(levels_, [](const auto& level) { return level.second.tree.expired(); });
}

std::optional<Tree::Item> StoreTree::find_level(const std::string& name) const {
  const std::string place = join_path(folder_, name);
  if (name.starts_with('.') || !Level::looks_like_one(*store_, place)) return std::nullopt;
  const int64_t time_ns = store_->status(place).changed_ns;
  // Such as "latest", which moves.
  const std::string real = store_->locate(place);
  if (real != place && directory_of(real) == folder_)
    return Item{S_IFLNK, time_ns, nullptr, name_of(real)};
  return Item{S_IFDIR, time_ns};
}

std::shared_ptr<SnapshotTree> StoreTree::open_level(const std::string& name) {
  const std::lock_guard lock(mutex_);
  const std::string place = join_path(folder_, name);
  try {
    const Store::Status now = store_->status(place);
    OpenLevel& known = levels_[name];
    std::shared_ptr<SnapshotTree> level = known.tree.lock();
    if (!level || known.status.instance != now.instance ||
        known.status.changed_ns != now.changed_ns) {
      last_used_ = nullptr;
      const Snapshot snapshot = Snapshot::open(place, open_);
      for (const std::string& warning : snapshot.warnings()) options_.on_warning(warning);
      level = std::make_shared<SnapshotTree>(snapshot, options_);
      known = {now, level};
    }
    used_at_ = Clock::now();
    return last_used_ = level;
  } catch (const Error&) {
    if (Level::looks_like_one(*store_, place)) throw;
    return nullptr;
  }
}

}  // namespace memimg
