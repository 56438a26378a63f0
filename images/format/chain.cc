// Opening a chain: finding its levels and locking it. chain_resolve.cc turns them into runs.
#include "images/format/chain.h"

#include <sys/file.h>

#include <chrono>
#include <set>
#include <thread>

#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;

constexpr auto kWaitForReaders = 5s;

// The canonical directories from `directory` up, as far as the links lead.
std::vector<std::string> follow_links(const std::string& directory) {
  std::vector<std::string> path{directory};
  std::set<std::string> seen{directory};
  while (const auto target = read_link(path.back() + "/" + names::kParent)) {
    const std::string link = path.back() + "/" + names::kParent;
    if (!status_of(link)) break;
    path.push_back(canonical_path(link));
    if (!seen.insert(path.back()).second) {
      fail(ErrorCode::kCorrupt, "{} leads back to {}, so the chain loops; repair the link", link,
           path.back());
    }
    if (path.size() > limits::kChainDepth) {
      fail(ErrorCode::kCorrupt, "{} is over {} levels deep", directory, limits::kChainDepth);
    }
  }
  return path;
}

void lock(const File& root, Chain::Access access) {
  const bool modify = access == Chain::Access::kModify || access == Chain::Access::kModifyIfIdle;
  const auto deadline =
      std::chrono::steady_clock::now() + (access == Chain::Access::kModify ? kWaitForReaders : 0s);
  while (flock(root.descriptor(), modify ? LOCK_EX | LOCK_NB : LOCK_SH) != 0) {
    if (errno == EINTR) continue;
    if (errno != EWOULDBLOCK) {
      if (modify) fail_errno("cannot lock {}", root.path());
      return;  // Where nobody can lock, nobody can modify either.
    }
    if (std::chrono::steady_clock::now() >= deadline) {
      fail(ErrorCode::kBusy, "another command is using the chain of {}; try again when it ends",
           root.path());
    }
    std::this_thread::sleep_for(5ms);
  }
}

}  // namespace

Chain::Chain(const std::string& directory, Access access, PageSizeOf& page_size_of)
    : access_(access), whole_at_ns_(now_ns()) {
  walk(canonical_path(directory));
  const Level& newest = level(0);
  const uint64_t page_size = newest.ours() ? newest.manifest().page_size() : page_size_of(newest);
  for (const Link& link : levels_) {
    if (!link.level.ours()) continue;
    if (link.level.manifest().page_size() != page_size) {
      fail_corrupt(link.level.directory(), "its page size is not its child's");
    }
    if (!hasher_) hasher_.emplace(link.level.manifest().hash_key(), page_size);
  }
  if (!hasher_) hasher_ = PageHasher::with_new_key(page_size);
  // CRIU's levels often keep a link that nothing needs; ours name a parent only if they need it.
  if (broken_link_ && levels_.back().level.ours() && access != Access::kSalvage) {
    throw Error(*broken_link_);
  }
}

void Chain::walk(const std::string& directory) {
  // A prune may move the root while we wait for it, so look again once it is ours.
  std::vector<std::string> path = follow_links(directory);
  for (;;) {
    lock_ = File::try_open(path.back(), O_RDONLY | O_DIRECTORY);
    if (lock_.is_open()) lock(lock_, access_);
    const std::vector<std::string> before = std::exchange(path, follow_links(directory));
    const auto root = status_of(path.back());
    if (lock_.is_open() ? root && same_inode(*root, lock_.status()) : before == path) break;
  }

  levels_.push_back({Level(directory), {}});
  for (size_t next = 1;; ++next) {
    const Level& child = levels_.back().level;
    const std::string link = child.path(names::kParent);
    if (child.ours() ? !child.manifest().has_parent_id() : !read_link(link)) return;
    try {
      if (next == path.size()) {
        fail(ErrorCode::kNotFound,
             "{} needs its parent {}, which is gone; put it back or repair the link {}",
             child.directory(), read_link(link).value_or("checkpoint"), link);
      }
      Level parent(path[next]);
      if (child.ours() && parent.id() != child.manifest().parent_id()) {
        fail(ErrorCode::kCorrupt,
             "{} is not the checkpoint that {} was based on; put the right one there", path[next],
             child.directory());
      }
      levels_.push_back({std::move(parent), {}});
    } catch (const Error& error) {
      broken_link_ = error;
      return;
    }
  }
}

void Chain::check_still_there() const {
  const int64_t start_ns = now_ns();
  for (const Link& link : levels_) link.level.check_still_there(whole_at_ns_ - kCoarsestFileTimeNs);
  whole_at_ns_ = start_ns;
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

RunMap Chain::OpenPageSet::stored() const {
  RunMap runs;
  for (const PagemapEntry& entry : pagemap.entries) {
    if (entry.placement == Placement::kStored) file.add_run(entry.range, entry.where, runs);
  }
  return runs;
}

}  // namespace memimg
