// Opening a chain: finding its levels and locking it. chain_resolve.cc turns them into runs.
#include "images/format/chain.h"

#include <set>

#include "images/format/parent_finder.h"
#include "images/util/input_limits.h"
#include "images/util/lazy_file.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// The places from `place` up, as far as their parents can be found, and up to the first URL.
// It asks no server.
std::vector<std::string> find_ancestry(const Store& store, const std::string& place) {
  std::vector<std::string> path{place};
  std::set<std::string> seen{place};
  ParentFinder finder(store);
  while (!is_url(path.back())) {
    const auto parent = finder.parent(path.back()).value_or(Store::Parent()).place;
    if (!parent) break;
    if (!seen.insert(*parent).second) {
      fail(ErrorCode::kCorrupt, "{} leads back to {}, so the chain loops; repair the link",
           join_path(path.back(), names::kParent), *parent);
    }
    path.push_back(*parent);
    if (path.size() > limits::kChainDepth) {
      fail(ErrorCode::kCorrupt, "{} is over {} levels deep", place, limits::kChainDepth);
    }
  }
  return path;
}

// Nobody changes a level that is at a URL.
const std::string& oldest_to_lock(const std::vector<std::string>& path) {
  return path.size() > 1 && is_url(path.back()) ? path[path.size() - 2] : path.back();
}

Store::Sharing sharing_for(Chain::Access access) {
  if (access == Chain::Access::kModify) return Store::Sharing::kExclusive;
  return access == Chain::Access::kModifyIfIdle ? Store::Sharing::kExclusiveIfIdle
                                                : Store::Sharing::kShared;
}

}  // namespace

Chain::Chain(std::shared_ptr<Store> store, const std::string& place, Access access,
             PageSizeOf& page_size_of)
    : store_(std::move(store)), access_(access), whole_at_ns_(now_ns()) {
  walk(place);
  const Level& newest = level(0);
  const uint64_t page_size = newest.ours() ? newest.manifest().page_size() : page_size_of(newest);
  for (const Link& link : levels_) {
    if (!link.level.ours()) continue;
    if (link.level.manifest().page_size() != page_size) {
      fail_corrupt(link.level.place(), "its page size is not its child's");
    }
    if (!hasher_) hasher_.emplace(link.level.manifest().hash_key(), page_size);
  }
  if (!hasher_) hasher_ = PageHasher::with_new_key(page_size);
  // CRIU's levels often keep a link that nothing needs; ours name a parent only if they need it.
  if (broken_link_ && levels_.back().level.ours() && access != Access::kSalvage) fail_broken_link();
  if (sharing_for(access) != Store::Sharing::kShared) await_restores();
}

size_t Chain::local_depth() const {
  const auto is_local = [](const Link& link) { return !is_url(link.level.place()); };
  return std::ranges::partition_point(levels_, is_local) - levels_.begin();
}

void Chain::await_restores() const {
  if (std::ranges::none_of(levels_, &Level::is_from_criu, &Link::level)) return;
  std::vector<std::string> places;
  for (size_t i = 0; i < local_depth(); ++i) places.push_back(level(i).place());
  store_->await_other_programs(places, sharing_for(access_));
}

void Chain::walk(const std::string& place) {
  // A prune may move the root, or an alias, while we wait for it, so look again once it is ours.
  std::vector<std::string> path = find_ancestry(*store_, store_->locate(place));
  for (std::vector<std::string> before; before != path;) {
    lock_ = nullptr;
    lock_ = store_->lock(oldest_to_lock(path), sharing_for(access_));
    before = std::exchange(path, find_ancestry(*store_, store_->locate(place)));
  }

  levels_.push_back({Level(*store_, path.front()), {}});
  for (size_t next = 1;; ++next) {
    const Level& child = levels_.back().level;
    if (child.ours() ? !child.manifest().has_parent_id() : !store_->parent(child.place())) return;
    const auto found = next < path.size() ? std::optional(path[next]) : std::nullopt;
    try {
      levels_.push_back({open_parent_of(child, found), {}});
    } catch (const Unreachable& error) {
      const bool was_asked_for = found || is_url(child.place());
      if (error.code() == ErrorCode::kCancelled || (was_asked_for && access_ != Access::kSalvage))
        throw;
      is_parent_unreachable_ = true;
      broken_link_ = error;
      return;
    } catch (const Error& error) {
      broken_link_ = error;
      return;
    }
  }
}

Level Chain::open_parent_of(const Level& child, std::optional<std::string> found) const {
  const std::optional<Store::Parent> named = found ? std::nullopt : store_->parent(child.place());
  if (is_url(child.place())) {
    found = named.value_or(Store::Parent()).place;
    if (!found) fail_corrupt(child.place(), "its manifest does not list its parent");
  }
  if (!found && named && is_url(named->as_written)) {
    throw Unreachable(
        {ErrorCode::kNotFound,
         fmt::format("{} needs its parent {}, which is not fetched unasked; {}", child.place(),
                     named->as_written, describe(Remedy::kAllowFetch))});
  }
  if (!found) {
    fail(ErrorCode::kNotFound,
         "{} needs its parent {}, which is gone; put it back or repair the link {}", child.place(),
         named ? named->as_written : "checkpoint", child.path(names::kParent));
  }
  Level parent(*store_, *found);
  if (child.ours() && parent.id() != child.manifest().parent_id()) {
    fail(ErrorCode::kCorrupt,
         "{} is not the checkpoint that {} was based on; put the right one there", *found,
         child.place());
  }
  return parent;
}

void Chain::fail_broken_link() const {
  const Error error = broken_link_.value_or(Error(ErrorCode::kNotFound, "a parent is gone"));
  if (is_parent_unreachable_) throw Unreachable(error);
  throw Error(error);
}

void Chain::check_still_there() const {
  const int64_t start_ns = now_ns();
  for (const Link& link : levels_) link.level.check_still_there(whole_at_ns_ - kCoarsestFileTimeNs);
  whole_at_ns_ = start_ns;
}

void Chain::sync(size_t first) const {
  std::set<std::string> folders;
  for (size_t index = first; index < depth(); ++index) {
    const std::string& place = level(index).place();
    // A writer may have died between its publishing and the sync of the folder.
    folders.insert(directory_of(place));
    if (level(index).manifest().synced_as() == store_->status(place).instance) break;
    store_->sync(place);
  }
  for (const std::string& folder : folders) store_->sync_folder(folder);
}

Chain::OpenPageSet Chain::open_page_set(size_t level, const std::string& page_set) {
  const std::lock_guard guard(mutex_);
  Link& link = levels_[level];
  Pagemap pagemap =
      parse_pagemap(link.level.open(names::pagemap(page_set), Magic::kPagemap), page_size());
  std::unique_ptr<PageFile>& file = link.files[page_set];
  if (!file) file = std::make_unique<PageFile>(link.level, page_set, pagemap, page_size());
  if (access_ != Access::kSalvage) file->check_size();
  return {std::move(pagemap), *file};
}

void Chain::preload_hashes() {
  for (const std::string& name : level(0).page_sets()) {
    const RunMap& runs = resolve(name);
    for_each_batch(runs.ranges(ExtentKind::kStored),
                   [&](const Batch& batch) { runs.recall_hashes(hasher(), batch.ranges); });
  }
}

std::vector<const PageFile*> Chain::unhashed_files() const {
  const std::lock_guard guard(mutex_);
  std::vector<const PageFile*> files;
  for (const Link& link : levels_) {
    for (const auto& [page_set, file] : link.files) {
      if (file && !link.level.ours()) files.push_back(file.get());
    }
  }
  return files;
}

void Chain::detach() {
  store_->await_threads();
  const std::lock_guard guard(mutex_);
  std::vector<const PageFile*> files;
  for (const Link& link : levels_) {
    if (link.level.is_from_criu()) return;
    for (const auto& [page_set, file] : link.files) {
      if (file) files.push_back(file.get());
    }
  }
  if (files.size() <= descriptors_to_spare() && std::ranges::all_of(files, &PageFile::pin))
    lock_ = nullptr;
}

RunMap Chain::OpenPageSet::stored() const {
  RunMap runs;
  for (const PagemapEntry& entry : pagemap.entries) {
    if (entry.placement == Placement::kStored) file.add_run(entry.range, entry.where, runs);
  }
  return runs;
}

}  // namespace memimg
