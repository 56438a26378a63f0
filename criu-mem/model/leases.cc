#include "criu-mem/model/leases.h"

#include "images/util/file.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// A line is "NUMBER: LEASE STATE TYPE PID MAJOR:MINOR:INODE ...". One that is being broken shows
// the type that it is to become.
std::set<ino_t> list_write_leases() {
  const File locks = File::try_open("/proc/locks");
  const std::string text = locks.is_open() ? locks.read_to_end() : "";
  std::set<ino_t> inodes;
  for (std::string_view lines = text; !lines.empty();) {
    std::string_view line = take_until(lines, '\n');
    take_word(line);
    if (take_word(line) != "LEASE") continue;
    const bool is_breaking = take_word(line) == "BREAKING";
    if (take_word(line) != "WRITE" && !is_breaking) continue;
    take_word(line);
    const std::string_view file = take_word(line);
    inodes.insert(parse_number(file.substr(file.rfind(':') + 1)).value_or(0));
  }
  return inodes;
}

}  // namespace

bool Leases::has(ino_t inode) {
  using Clock = std::chrono::steady_clock;
  const std::lock_guard lock(mutex_);
  if (!listed_at_ || Clock::now() - *listed_at_ > std::chrono::milliseconds(50)) {
    inodes_ = list_write_leases();
    listed_at_ = Clock::now();
  }
  return inodes_.contains(inode);
}

}  // namespace memimg
