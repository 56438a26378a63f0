// A sysroot has mapped files under the paths that a process knew them by, for a debugger.
#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// What a sysroot has at each path. It points into a snapshot.
class SysrootLayout {
 public:
  // With neither of these, it is a folder.
  struct Entry {
    const FileRecord* file = nullptr;
    std::string link = {};  // A relative one, to a file of the sysroot.

    bool is_folder() const { return file == nullptr && link.empty(); }
    bool operator==(const Entry&) const = default;
  };

  SysrootLayout(const SnapshotData& data, const ProcessRecord& process);

  // Adds what another process has at paths that are still free. Returns those at which it has
  // something else.
  std::vector<std::string> add(const SysrootLayout& other);

  // By path from the root, such as "usr/lib". A folder comes before what it holds.
  const std::map<std::string, Entry>& entries() const { return entries_; }
  // The path of the first process's program, if it is among them.
  const std::optional<std::string>& program() const { return program_; }

 private:
  // Adds the folders above `absolute`. Returns its path from the root, unless that is taken.
  std::optional<std::string> make_room(const std::string& absolute);

  std::map<std::string, Entry> entries_;
  std::optional<std::string> program_;
};

// As the public function of this name.
std::optional<std::string> write_sysroot(const SnapshotData& data, int pid,
                                         const std::string& directory);

}  // namespace memimg
