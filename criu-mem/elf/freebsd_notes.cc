// The layouts are those of FreeBSD's sys/procfs.h, sys/user.h and x86/reg.h.
#include "criu-mem/elf/freebsd_notes.h"

namespace memimg {
namespace {

constexpr std::string_view kOwner = "FreeBSD";
constexpr uint32_t kThreadMiscNote = 7;
constexpr uint32_t kVmMapNote = 10;
constexpr uint32_t kAuxvNote = 16;
// A PROCSTAT note begins with the size of its structure.
constexpr size_t kProcstatHeader = sizeof(int32_t);

std::string_view from(std::string_view bytes, size_t offset, size_t size = std::string_view::npos) {
  return bytes.substr(std::min(offset, bytes.size()), size);
}

Thread read_status(std::string_view status, bool first) {
  constexpr size_t kSignal = 36;
  constexpr size_t kThreadId = 40;
  constexpr size_t kRegisters = 48;
  // For each of the words of struct reg, its slot in Linux's; -1 for the two packed words.
  constexpr auto kSlots =
      std::to_array({0, 1, 2, 3, 6, 7, 8, 9, 14, 13, 4, 5, 12, 11, 10, -1, -1, 16, 17, 18, 19, 20});
  Thread thread;
  thread.tid = load<int32_t>(status, kThreadId);
  std::string general(Abi::of(kFreeBsdMachine).general_count * sizeof(uint64_t), '\0');
  for (size_t i = 0; i < kSlots.size(); ++i) {
    const auto value = load<uint64_t>(status, kRegisters + i * sizeof(uint64_t));
    if (kSlots[i] >= 0) store(general, kSlots[i] * sizeof value, value);
  }
  thread.registers.push_back({NT_PRSTATUS, general});
  if (const auto signal = load<int32_t>(status, kSignal); signal != 0 && first)
    append(thread.siginfo, signal);
  return thread;
}

void read_info(std::string_view info, Process& process) {
  constexpr size_t kName = 16;
  constexpr size_t kArguments = 33;
  constexpr size_t kPid = 116;
  process.name = up_to_nul(from(info, kName, kArguments - kName));
  process.command_line = up_to_nul(from(info, kArguments, kPid - kArguments));
  if (info.size() >= kPid + sizeof(int32_t)) process.pid = load<int32_t>(info, kPid);
}

std::vector<Mapping> read_vm_map(std::string_view entries) {
  constexpr size_t kType = 4;
  constexpr size_t kStart = 8;
  constexpr size_t kEnd = 16;
  constexpr size_t kOffset = 24;
  constexpr size_t kProtection = 56;
  constexpr size_t kPath = 136;
  constexpr int32_t kVnodeType = 2;
  std::vector<Mapping> mappings;
  // Each entry is cut after its path, and begins with its own size.
  while (entries.size() >= kPath) {
    const std::string_view entry = entries.substr(0, load<uint32_t>(entries, 0));
    if (entry.size() < kPath) break;
    Mapping& mapping = mappings.emplace_back();
    mapping.range = {Address(load<uint64_t>(entry, kStart)), Address(load<uint64_t>(entry, kEnd))};
    mapping.flags =
        load<uint32_t>(entry, kProtection) & (Mapping::kRead | Mapping::kWrite | Mapping::kExecute);
    mapping.name = up_to_nul(entry.substr(kPath));
    if (load<int32_t>(entry, kType) == kVnodeType && !mapping.name.empty()) {
      mapping.kind = MappingKind::kFile;
      mapping.offset = load<uint64_t>(entry, kOffset);
    }
    entries.remove_prefix(entry.size());
  }
  return mappings;
}

}  // namespace

bool has_freebsd_notes(const std::vector<Note>& notes) {
  return std::ranges::find(notes, kOwner, &Note::owner) != notes.end();
}

CoreNotes read_freebsd_notes(const std::vector<Note>& notes) {
  constexpr size_t kThreadNameBytes = 20;
  CoreNotes result;
  Process& process = result.process;
  for (const auto& [owner, type, contents] : notes) {
    if (owner != kOwner) continue;
    if (type == NT_PRSTATUS)
      process.threads.push_back(read_status(contents, process.threads.empty()));
    if (type == NT_PRPSINFO) read_info(contents, process);
    if (type == kVmMapNote) process.mappings = read_vm_map(from(contents, kProcstatHeader));
    if (type == kAuxvNote) process.auxv = from(contents, kProcstatHeader);
    if (type == kThreadMiscNote && !process.threads.empty())
      process.threads.back().name = up_to_nul(contents.substr(0, kThreadNameBytes));
  }
  return result;
}

}  // namespace memimg
