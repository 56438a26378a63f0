#include "criu-mem/capture/kernel/procfs.h"

#include <sys/sysmacros.h>

#include <array>
#include <set>

#include "criu-mem/capture/kernel/kernel_features.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr std::array kVmFlags{
    VmFlag{"sh", 1 << 3, Mapping::kWritesThrough, 0},  VmFlag{"gd", 1 << 8, Mapping::kGrowsDown, 0},
    VmFlag{"um", 1 << 9, 0, Area::kUserfaultMissing},  VmFlag{"pf", 1 << 10, 0, Area::kIo},
    VmFlag{"uw", 1 << 12, 0, Area::kUserfaultProtect}, VmFlag{"io", 1 << 14, 0, Area::kIo},
    VmFlag{"ht", 1 << 22, Mapping::kHugetlb, 0},       VmFlag{"dd", 1 << 26, Mapping::kDontDump, 0},
};

bool is_dead(const ProcStat& stat) {
  return std::string_view("ZX?").find(stat.state()) != std::string_view::npos;
}

uint64_t hex(std::string_view text) { return parse_number(text, 16).value_or(0); }

std::vector<int> numbers_in(std::string_view text) {
  std::vector<int> numbers;
  while (const auto number = parse_number<int>(take_word(text))) numbers.push_back(*number);
  return numbers;
}

std::vector<int> numeric_entries(const std::string& directory) {
  std::vector<int> numbers;
  try {
    for (const std::string& name : list_directory(directory)) {
      if (const auto number = parse_number<int>(name)) numbers.push_back(*number);
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kNotFound) throw;
  }
  std::ranges::sort(numbers);
  return numbers;
}

Area parse_area(int tid, std::string_view line) {
  Area area;
  area.range.start = Address(hex(take_until(line, '-')));
  area.range.end = Address(hex(take_word(line)));
  for (const char permission : take_word(line)) {
    if (permission == 'r') area.flags |= Mapping::kRead;
    if (permission == 'w') area.flags |= Mapping::kWrite;
    if (permission == 'x') area.flags |= Mapping::kExecute;
    if (permission == 's') area.flags |= Mapping::kShared;
  }
  area.offset = hex(take_word(line));
  std::string_view device = take_word(line);
  const uint64_t major = hex(take_until(device, ':'));
  area.device = makedev(major, hex(device));
  area.inode = parse_number(take_word(line)).value_or(0);
  area.name = line.substr(std::min(line.find_first_not_of(' '), line.size()));
  // Here a newline and a real "\012" look the same.
  if (area.name.find("\\012") != std::string::npos) {
    area.name = read_link(proc_path(tid, area.map_files_name())).value_or(area.name);
  }
  return area;
}

void add_vm_flags(std::string_view words, Area& area) {
  for (std::string_view word = take_word(words); !word.empty(); word = take_word(words)) {
    const auto* flag = std::ranges::find(kVmFlags, word, &VmFlag::mnemonic);
    if (flag == kVmFlags.end()) continue;
    area.flags |= flag->mapping_flag;
    area.traits |= flag->trait;
  }
}

std::vector<Area> read_areas(int tid, std::string_view name) {
  const File file = File::open(proc_path(tid, name));
  std::vector<Area> areas;
  const auto parse_line = [&](std::string_view line) {
    if (line.empty()) return;
    if (line[0] < 'A' || line[0] > 'Z') {
      areas.push_back(parse_area(tid, line));
    } else if (line.starts_with("VmFlags:")) {
      add_vm_flags(line, areas.back());
    } else if (line.starts_with("Size:")) {
      areas.back().traits |= Area::kEmpty;
    } else if ((line.starts_with("Rss:") || line.starts_with("Swap:") ||
                line.find("_Hugetlb:") != std::string_view::npos) &&
               !line.ends_with(" 0 kB")) {
      areas.back().traits &= ~Area::kEmpty;
    }
  };
  // smaps of 65,000 mappings is 50 MB, so it is never held whole.
  std::string pending;
  std::array<std::byte, 16 * kKiB> chunk;
  for (uint64_t offset = 0;;) {
    const size_t got = file.read_some_at(offset, chunk);
    if (got == 0) return areas;
    offset += got;
    pending += text_of({chunk.data(), got});
    const size_t complete = pending.rfind('\n') + 1;
    for (std::string_view lines(pending.data(), complete); !lines.empty();)
      parse_line(take_until(lines, '\n'));
    pending.erase(0, complete);
  }
}

// Linux 6.1 to 6.4 leave a huge page out of smaps while it is PROT_NONE, or marked by NUMA
// balancing. numa_maps has it, at the cost of another walk; a little address space is quicker to
// scan.
void confirm_empty_areas(int tid, std::vector<Area>& areas) {
  uint64_t bytes = 0;
  for (const Area& area : areas) bytes += area.has(Area::kEmpty) ? area.range.size() : 0;
  const std::string text =
      bytes > kGiB && !has_pagemap_scan() ? try_read_proc(tid, "numa_maps").value_or("") : "";
  std::set<uint64_t> empty;
  for (std::string_view lines = text; !lines.empty();) {
    std::string_view line = take_until(lines, '\n');
    if (line.find(" kernelpagesize_kB=") == std::string_view::npos)
      empty.insert(hex(take_word(line)));
  }
  for (Area& area : areas) {
    if (!empty.contains(area.range.start.value())) area.traits &= ~Area::kEmpty;
  }
}

}  // namespace

std::string proc_path(int tid, std::string_view name) {
  return fmt::format("/proc/{}/{}", tid, name);
}

std::optional<std::string> try_read_proc(int tid, std::string_view name) {
  const File file = File::try_open(proc_path(tid, name));
  try {
    if (file.is_open()) return file.read_to_end();
  } catch (const Error&) {
    // It went away between the open and the read.
  }
  return std::nullopt;
}

std::optional<uint64_t> read_sysctl(std::string_view name) {
  const File setting = File::try_open(fmt::format("/proc/sys/{}", name));
  if (!setting.is_open()) return std::nullopt;
  const std::string text = setting.read_to_end();
  std::string_view rest = text;
  return parse_number(take_word(rest));
}

std::string read_proc(int tid, std::string_view name) {
  try {
    return File::open(proc_path(tid, name)).read_to_end();
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kNotFound) fail_exited(tid);
    throw;
  }
}

void fail_exited(int pid) {
  fail(ErrorCode::kNotFound, "process {} exited during the capture", pid);
}

std::string_view ProcFields::text(std::string_view key) const {
  const size_t at = text_.find(fmt::format("\n{}:", key));
  if (at == std::string::npos) return {};
  std::string_view rest = std::string_view(text_).substr(at + key.size() + 2);
  const std::string_view line = take_until(rest, '\n');
  return line.substr(std::min(line.find_first_not_of(" \t"), line.size()));
}

uint64_t ProcFields::number(std::string_view key, int base) const {
  std::string_view value = text(key);
  return parse_number(take_word(value), base).value_or(0);
}

std::vector<int> ProcFields::numbers(std::string_view key) const { return numbers_in(text(key)); }

ProcStat::ProcStat(std::string_view text) : fields_(4) {
  const size_t open = text.find('(');
  const size_t close = text.rfind(')');
  if (open == std::string_view::npos || close == std::string_view::npos) return;
  name_ = text.substr(open + 1, close - open - 1);
  text.remove_prefix(close + 1);
  if (const std::string_view state = take_word(text); !state.empty()) state_ = state[0];
  for (std::string_view word = take_word(text); !word.empty(); word = take_word(text)) {
    fields_.push_back(word[0] == '-' ? parse_number<int64_t>(word).value_or(0)
                                     : parse_number(word).value_or(0));
  }
}

ProcStat stat_of(int tid) {
  return ProcStat(try_read_proc(tid, fmt::format("task/{}/stat", tid)).value_or(""));
}

std::string describe_wait(int tid) {
  return fmt::format("state {}, at {}", stat_of(tid).state(),
                     try_read_proc(tid, "wchan").value_or("?"));
}

std::optional<KernelEntry> kernel_entry_of(int tid) {
  const std::string text = try_read_proc(tid, "syscall").value_or("");
  std::string_view rest = text;
  const auto system_call = parse_number<int>(take_word(rest));
  if (!system_call) return std::nullopt;
  // The two are last, after any arguments.
  KernelEntry entry{*system_call, {}, {}};
  while (const auto digits = between(take_word(rest), "0x", ""))
    entry.sp = std::exchange(entry.pc, Address(hex(*digits)));
  return entry;
}

bool has_exited(int tid) { return is_dead(stat_of(tid)); }

bool is_gone(int pid) {
  // One read, because a list of threads is out of date before it has been checked.
  constexpr size_t kThreadsField = 20;
  const ProcStat stat = stat_of(pid);
  return is_dead(stat) && stat.field(kThreadsField) <= 1;
}

std::vector<int> list_threads(int pid) { return numeric_entries(proc_path(pid, "task")); }

std::vector<int> list_children(int pid) {
  std::vector<int> children;
  if (status_of("/proc/thread-self/children")) {
    for (const int tid : list_threads(pid)) {
      const auto some =
          numbers_in(try_read_proc(pid, fmt::format("task/{}/children", tid)).value_or(""));
      children.insert(children.end(), some.begin(), some.end());
    }
    return children;
  }
  for (const int candidate : numeric_entries("/proc")) {
    const ProcStat stat(try_read_proc(candidate, "stat").value_or(""));
    if (stat.parent() == pid) children.push_back(candidate);
  }
  return children;
}

std::vector<int> list_tree(int pid) {
  std::vector<int> pids{pid};
  for (size_t i = 0; i < pids.size(); ++i) {
    for (const int child : list_children(pids[i])) pids.push_back(child);
  }
  return pids;
}

std::string Area::map_files_name() const {
  return fmt::format("map_files/{:x}-{:x}", range.start.value(), range.end.value());
}

bool Area::is_private_anonymous() const {
  if (has(Mapping::kShared) || has(kIo)) return false;
  if (device != 0) return name == "/dev/zero" || name == "/anon_hugepage (deleted)";
  return name.empty() || name == "[heap]" || name.starts_with("[stack") ||
         name.starts_with("[anon:");
}

std::span<const Area> areas_of_one_file(std::span<const Area> areas, const Area& area) {
  const auto is_same = [&](const Area& other) {
    return other.inode == area.inode && other.device == area.device;
  };
  const Area* first = &area;
  const Area* end = &area + 1;
  while (first != areas.data() && is_same(first[-1])) --first;
  while (end != areas.data() + areas.size() && is_same(*end)) ++end;
  return {first, end};
}

std::span<const VmFlag> vm_flags() { return kVmFlags; }

std::vector<Area> read_maps(int tid) { return read_areas(tid, "maps"); }

std::vector<Area> read_smaps(int tid) {
  std::vector<Area> areas = read_areas(tid, "smaps");
  confirm_empty_areas(tid, areas);
  return areas;
}

}  // namespace memimg
