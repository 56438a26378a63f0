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

std::string general_registers_of_amd64(const Abi& abi, std::string_view status) {
  constexpr size_t kRegisters = 48;
  // For each of the words of struct reg, its slot in Linux's; -1 for the two packed words.
  constexpr auto kSlots =
      std::to_array({0, 1, 2, 3, 6, 7, 8, 9, 14, 13, 4, 5, 12, 11, 10, -1, -1, 16, 17, 18, 19, 20});
  std::string general(abi.general_count * sizeof(uint64_t), '\0');
  for (size_t i = 0; i < kSlots.size(); ++i) {
    const auto value = load<uint64_t>(status, kRegisters + i * sizeof(uint64_t));
    if (kSlots[i] >= 0) store(general, kSlots[i] * sizeof value, value);
  }
  return general;
}

Thread read_freebsd_status(const Abi& abi, std::string_view status, bool first) {
  const size_t signal_at = 4 * abi.word_size + sizeof(int32_t);
  Thread thread;
  thread.tid = load<int32_t>(status, signal_at + sizeof(int32_t), abi.byte_order);
  if (abi.machine == Machine::kX86_64)
    thread.registers.push_back({NT_PRSTATUS, general_registers_of_amd64(abi, status)});
  if (const auto signal = load<int32_t>(status, signal_at, abi.byte_order); signal != 0 && first)
    append(thread.siginfo, signal, abi.byte_order);
  return thread;
}

void read_freebsd_info(const Abi& abi, std::string_view info, Process& process) {
  const size_t name = 2 * abi.word_size;
  const size_t arguments = name + 17;
  const size_t pid = name + 100;
  process.name = up_to_nul(from(info, name, arguments - name));
  process.command_line = up_to_nul(from(info, arguments, pid - arguments));
  if (info.size() >= pid + sizeof(int32_t)) process.pid = load<int32_t>(info, pid, abi.byte_order);
}

std::vector<Mapping> read_vm_map(std::string_view entries, std::endian order) {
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
    const std::string_view entry = entries.substr(0, load<uint32_t>(entries, 0, order));
    if (entry.size() < kPath) break;
    Mapping& mapping = mappings.emplace_back();
    mapping.range = {Address(load<uint64_t>(entry, kStart, order)),
                     Address(load<uint64_t>(entry, kEnd, order))};
    mapping.flags = load<uint32_t>(entry, kProtection, order) &
                    (Mapping::kRead | Mapping::kWrite | Mapping::kExecute);
    mapping.name = up_to_nul(entry.substr(kPath));
    if (load<int32_t>(entry, kType, order) == kVnodeType && !mapping.name.empty()) {
      mapping.kind = MappingKind::kFile;
      mapping.offset = load<uint64_t>(entry, kOffset, order);
    }
    entries.remove_prefix(entry.size());
  }
  return mappings;
}

}  // namespace

CoreNotes read_freebsd_notes(const Abi& abi, const std::vector<Note>& notes) {
  constexpr size_t kThreadNameBytes = 20;
  CoreNotes result;
  Process& process = result.process;
  for (const auto& [owner, type, contents] : notes) {
    if (owner != kOwner) continue;
    if (type == NT_PRSTATUS)
      process.threads.push_back(read_freebsd_status(abi, contents, process.threads.empty()));
    if (type == NT_PRPSINFO) read_freebsd_info(abi, contents, process);
    if (type == kVmMapNote)
      process.mappings = read_vm_map(from(contents, kProcstatHeader), abi.byte_order);
    if (type == kAuxvNote) process.auxv = from(contents, kProcstatHeader);
    if (type == kThreadMiscNote && !process.threads.empty())
      process.threads.back().name = up_to_nul(contents.substr(0, kThreadNameBytes));
  }
  return result;
}

}  // namespace memimg
