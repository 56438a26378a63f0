#pragma once

#include "criu-mem/mount/fuse_mount.h"
#include "criu-mem/mount/inodes.h"
#include "criu-mem/mount/libfuse.h"

namespace memimg {

// Answers the kernel's requests from a tree. Thread-safe.
//
// The kernel is told to keep no name, because the levels of a store come and go.
class FuseRequests {
 public:
  FuseRequests(Tree& tree, FuseMount::OnFault on_fault)
      : tree_(tree), on_fault_(std::move(on_fault)) {}

  // For a session whose user data is one of these.
  static fuse_lowlevel_ops handlers();

 private:
  // An open file or folder.
  struct Opened {
    Tree::Item item;
    std::vector<std::pair<std::string, mode_t>> names;
  };

  // Calls `method`, and answers with an error if that throws.
  template <auto method, typename... Args>
  static void handle(fuse_req_t request, Args... arguments);

  void look_up(fuse_req_t request, fuse_ino_t folder, const char* name);
  void forget(fuse_req_t request, fuse_ino_t inode, uint64_t lookups);
  void describe(fuse_req_t request, fuse_ino_t inode, fuse_file_info* info);
  void read_link(fuse_req_t request, fuse_ino_t inode);
  void open(fuse_req_t request, fuse_ino_t inode, fuse_file_info* info);
  void read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset, fuse_file_info* info);
  void list(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset, fuse_file_info* info);
  void release(fuse_req_t request, fuse_ino_t inode, fuse_file_info* info);

  Tree::Item require(const std::string& path);
  std::shared_ptr<const Opened> opened(const fuse_file_info& info);

  Tree& tree_;
  FuseMount::OnFault on_fault_;
  Inodes inodes_;
  std::mutex mutex_;  // Guards what follows.
  std::map<uint64_t, std::shared_ptr<const Opened>> opened_;
  uint64_t last_handle_ = 0;
};

}  // namespace memimg
