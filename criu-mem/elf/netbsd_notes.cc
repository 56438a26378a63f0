// The layout is that of struct netbsd_elfcore_procinfo, in NetBSD's sys/exec_elf.h.
#include "criu-mem/elf/netbsd_notes.h"

#include "images/util/text.h"

namespace memimg {
namespace {

void read_netbsd_process(const Abi& abi, std::string_view info, Process& process) {
  constexpr size_t kSignal = 8;
  constexpr size_t kIds = 80;
  constexpr size_t kName = 124;
  constexpr size_t kSignalledThread = 156;
  const auto number = [&](size_t at) { return load<int32_t>(info, at, abi.byte_order); };
  const auto id = [&](size_t index) { return number(kIds + index * sizeof(int32_t)); };
  process.pid = id(0);
  process.parent_pid = id(1);
  process.group = id(2);
  process.session = id(3);
  process.uid = id(4);
  process.gid = id(7);
  // A signal that was sent to the whole process names no thread.
  const int signalled = number(kSignalledThread);
  process.name = up_to_nul(info.substr(kName, kSignalledThread - kName));
  for (Thread& thread : process.threads) thread.name = process.name;
  std::stable_partition(process.threads.begin(), process.threads.end(),
                        [&](const Thread& thread) { return thread.tid == signalled; });
  if (!process.threads.empty() && number(kSignal) != 0)
    append(process.threads.front().siginfo, number(kSignal), abi.byte_order);
}

}  // namespace

CoreNotes read_netbsd_notes(const Abi& abi, const std::vector<Note>& notes) {
  constexpr uint32_t kProcessNote = 1;
  constexpr uint32_t kVectorNote = 2;
  CoreNotes result;
  std::vector<Thread>& threads = result.process.threads;
  // Each thread's notes come together, with its id in their owner's name.
  for (const Note& note : notes) {
    const auto tid = parse_number<int>(between(note.owner, "NetBSD-CORE@", "").value_or(""));
    if (tid && (threads.empty() || threads.back().tid != *tid)) threads.emplace_back().tid = *tid;
  }
  for (const auto& [owner, type, contents] : notes) {
    if (owner != "NetBSD-CORE") continue;
    if (type == kProcessNote) read_netbsd_process(abi, contents, result.process);
    if (type == kVectorNote) result.process.auxv = contents;
  }
  return result;
}

}  // namespace memimg
