// Looking at cores with other people's tools.
#pragma once

#include <gelf.h>

#include "test/support/harness.h"

namespace memimg::test {

// A core as libelf sees it.
class CoreFile {
 public:
  explicit CoreFile(const std::string& path);

  const std::vector<GElf_Phdr>& loads() const { return loads_; }
  // Null if no segment covers the address.
  const GElf_Phdr* load_at(Address address) const;
  // Requires that the core holds all of it.
  std::string read(Range range) const;
  // The contents of each note of this type, in order.
  const Words& notes(uint32_t type) { return notes_[type]; }

 private:
  File file_;
  std::vector<GElf_Phdr> loads_;
  std::map<uint32_t, Words> notes_;
};

// All that gdb prints for `commands`. `target` is a program and a core, or -p and a pid.
std::string gdb(const Words& target, const Words& commands, const std::string& program = "gdb");
// The same through `memimg gdb`.
std::string memimg_gdb(const std::string& source, const Words& commands);
// By thread id, the address and function of each frame.
std::map<int, Words> gdb_backtraces(const Words& target, const std::string& program = "gdb");
// The lines in which a debugger complains about a core.
Words complaints(const std::string& output);

}  // namespace memimg::test
