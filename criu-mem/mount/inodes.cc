#include "criu-mem/mount/inodes.h"

#include "images/util/fail.h"

namespace memimg {

uint64_t Inodes::look_up(const Known& item) {
  const std::lock_guard lock(mutex_);
  const auto [number, is_new] = numbers_.try_emplace({item.path, item.version}, last_ + 1);
  if (is_new) held_[++last_] = {item};
  ++held_[number->second].lookups;
  return number->second;
}

void Inodes::forget(uint64_t inode, uint64_t lookups) {
  const std::lock_guard lock(mutex_);
  const auto found = held_.find(inode);
  if (found == held_.end()) return;
  found->second.lookups -= std::min(lookups, found->second.lookups);
  if (found->second.lookups > 0) return;
  numbers_.erase({found->second.path, found->second.version});
  held_.erase(found);
}

Inodes::Known Inodes::at(uint64_t inode) const {
  if (inode == kTop) return {};
  const std::lock_guard lock(mutex_);
  const auto found = held_.find(inode);
  if (found == held_.end()) fail(ErrorCode::kNotFound, "the kernel asked for an unknown inode");
  return found->second;
}

}  // namespace memimg
