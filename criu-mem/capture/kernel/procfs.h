// Reading /proc. Any thread's id will do for a process's memory, even after its leader has exited.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include <memimg/process.h>

#include "images/util/file.h"

namespace memimg {

std::string proc_path(int tid, std::string_view name);
// Nothing if the task is gone or hidden.
std::optional<std::string> try_read_proc(int tid, std::string_view name);
std::string read_proc(int tid, std::string_view name);
// A number under /proc/sys. Nothing if this kernel lacks the setting.
std::optional<uint64_t> read_sysctl(std::string_view name);
[[noreturn]] void fail_exited(int pid);

// A file of "Key: value" lines, such as status.
class ProcFields {
 public:
  explicit ProcFields(std::string text) : text_("\n" + std::move(text)) {}

  // Empty, or 0, if there is no such line.
  std::string_view text(std::string_view key) const;
  uint64_t number(std::string_view key, int base = 10) const;
  std::vector<int> numbers(std::string_view key) const;

 private:
  std::string text_;
};

// /proc/PID/stat, with fields numbered as in proc(5).
class ProcStat {
 public:
  explicit ProcStat(std::string_view text);

  const std::string& name() const { return name_; }
  char state() const { return state_; }
  uint64_t field(size_t number) const { return number < fields_.size() ? fields_[number] : 0; }
  int parent() const { return static_cast<int>(field(4)); }
  uint64_t start_ticks() const { return field(22); }  // Since boot.

 private:
  std::string name_;
  char state_ = '?';
  std::vector<uint64_t> fields_;
};

// Of the thread alone. Its state is '?' if the thread is gone.
ProcStat stat_of(int tid);
// Its state and the kernel function that it is in, in words.
std::string describe_wait(int tid);

// Where a sleeping thread entered the kernel.
struct KernelEntry {
  int system_call;  // -1 for a fault.
  Address sp;
  Address pc;
};
// Nothing if the thread is running, or gone.
std::optional<KernelEntry> kernel_entry_of(int tid);

// Whether the task has exited, reaped or not.
bool has_exited(int tid);
// Whether every thread of the process has. A process outlives its first thread.
bool is_gone(int pid);
// Empty if the process is gone.
std::vector<int> list_threads(int pid);
std::vector<int> list_children(int pid);
// The process and its descendants, each after its parent.
std::vector<int> list_tree(int pid);

// A mapping as the kernel describes it.
struct Area {
  enum Trait : uint32_t {
    kIo = 1 << 0,
    kUserfaultMissing = 1 << 1,
    kUserfaultProtect = 1 << 2,
    kEmpty = 1 << 3,  // Known to have no pages. Only looked for where a scan would be slow.
  };

  Range range;
  uint32_t flags = 0;  // Of Mapping.
  uint32_t traits = 0;
  uint64_t offset = 0;
  dev_t device = 0;
  ino_t inode = 0;
  std::string name;

  // These two come only from the BPF iterator.

  // It changes whenever the kernel locks the area to alter it, or to copy it for fork or mremap.
  std::optional<uint32_t> revision = {};
  // How many areas on the machine could write to its file.
  uint32_t writers = 0;

  bool has(Mapping::Flag flag) const { return (flags & flag) != 0; }
  bool has(Trait trait) const { return (traits & trait) != 0; }
  std::string map_files_name() const;
  // Whether its pages belong to no file or shared object.
  bool is_private_anonymous() const;
};

// `area`, which is one of `areas`, with the neighbours on either side that map the same file.
std::span<const Area> areas_of_one_file(std::span<const Area> areas, const Area& area);

// The kernel's name for a flag in smaps, its bit in vm_flags, and what it becomes here.
struct VmFlag {
  std::string_view mnemonic;
  uint64_t bit;
  uint32_t mapping_flag;
  uint32_t trait;
};
std::span<const VmFlag> vm_flags();

// From maps: quick, but with no flags beyond the permissions.
std::vector<Area> read_maps(int tid);
// From smaps, which walks every page while it holds the target's mmap lock.
std::vector<Area> read_smaps(int tid);

}  // namespace memimg
