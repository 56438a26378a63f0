#pragma once

#include "images/store/store.h"

namespace memimg {

// The store of this machine's filesystems. A place is a directory, a blob is a file in it, the
// parent is a link and a lock is a flock. Each has a stand-in where a filesystem lacks it.
//
// A draft is the directory `.NAME.partial` beside its place. A lock on that tells a running writer
// from a dead one's debris.
class DirectoryStore : public Store {
 public:
  std::string locate(const std::string& place) const override;
  Status status(const std::string& place) const override;
  std::vector<std::string> list(const std::string& place) const override;
  std::shared_ptr<const Blob> open(const std::string& place, const std::string& name,
                                   Reach reach) const override;
  std::vector<FolderEntry> entries(const std::string& place, const Wanted& wanted) const override;
  std::optional<Parent> parent(const std::string& place) const override;
  uint64_t used_bytes(const std::string& place) const override;
  Lock lock(const std::string& place, Sharing sharing) const override;
  void await_other_programs(const std::vector<std::string>& places, Sharing sharing) const override;

  std::unique_ptr<Draft> begin(const std::string& place, Mode mode) override;
  std::unique_ptr<Draft> resume(const std::string& place, const std::string& token) override;
  void remove(const std::string& place) override;
  void check_can_replace(const std::string& folder) override;
  void sweep(const std::string& place) override;
  void sync(const std::string& place) override;
  void sync_folder(const std::string& folder) override { flush(folder); }
  void replace(const std::string& place, const std::string& name, std::string_view bytes) override;
  void check_can_punch(const std::string& place, const std::string& name) override;
  uint64_t punch(const std::string& place, const std::string& name, const RangeSet& holes) override;
  Lock claim(const std::string& folder) override;
  void set_alias(const std::string& folder, const std::string& alias,
                 const std::string& name) override;

 protected:
  // The system calls that every change is made of. A test's store overrides them, to fail or die
  // between any two, or to forget what was not flushed.

  // False if it is there already.
  virtual bool make_directory(const std::string& path);
  virtual File create(const std::string& path);
  virtual void write(const File& file, uint64_t offset, Bytes data);
  virtual void truncate(const File& file, uint64_t size);
  virtual void punch_hole(const File& file, Range range);
  // A file's contents, or a directory's entries.
  virtual void flush(const std::string& path);
  // These three return false if the filesystem cannot.
  virtual bool symlink(const std::string& target, const std::string& path);
  virtual bool link(const std::string& existing, const std::string& path);
  virtual bool exchange(const std::string& first, const std::string& second);
  virtual void rename(const std::string& from, const std::string& to);
  // A file, a link or an empty directory.
  virtual void unlink(const std::string& path);

 private:
  class DraftFile;
  class DraftDirectory;
  class Workspace;
  enum class Folders { kAll, kOnlyBase };

  void make_directories(const std::string& path);
  void write_file(const std::string& path, std::string_view bytes);
  // A symbolic link if it can be one, and else a link file.
  void write_link(const std::string& target, const std::string& path);
  void sync_tree(const std::string& directory, Folders folders);

  // A file, a link or a directory. Each file is a hard link, or else is written once, in order.
  void copy_tree(const std::string& from, const std::string& to);
  // Links are removed, never followed.
  void remove_tree(const std::string& directory);
  // The same, but a server that keeps open files under other names does not make it fail.
  void discard(const std::string& directory);
  // Frees its name in one step, and removes it as soon as that can be done.
  void throw_away(const std::string& directory);
  void empty_trash(const std::string& folder);
  // In place of exchange(). The old contents stay until settle().
  void replace_in_steps(const std::string& draft, const std::string& place);
  // Finishes or undoes a publishing that takes more than one step.
  void settle(const std::string& place);
};

}  // namespace memimg
