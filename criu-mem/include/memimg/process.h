// What a snapshot says about processes. Plain values; every string is untrusted bytes.
#pragma once

#include <bit>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <memimg/address.h>
#include <memimg/export.h>

namespace memimg {

enum class Machine {
  kUnknown,
  kX86_64,
  kI386,
  kAarch64,
  kArm,
  kPpc64,  // Little-endian.
  kS390,   // 64-bit.
  kMips,
  kLoongarch64,
  kRiscv64,
};

// Stored in checkpoints: values are never reused.
enum class MappingKind {
  kAnonymous = 0,
  kFile = 1,
  kDeletedFile = 2,
  kSharedAnonymous = 3,
  kMemfd = 4,
  kSysV = 5,
  kVdso = 6,
  kDevice = 7,  // Also the kernel's own, such as [vvar]. Never read.
};

MEMIMG_EXPORT std::string_view name(Machine machine);
MEMIMG_EXPORT std::string_view name(MappingKind kind);
// The bytes in a pointer.
MEMIMG_EXPORT uint64_t word_size(Machine machine);

// What can be said of any process's machine, even one that is Machine::kUnknown.
struct Architecture {
  std::string name;  // Such as "sparc64". For a known machine it is name(Machine).
  uint64_t word_size = 8;
  std::endian byte_order = std::endian::little;  // Of its memory, registers and raw records.
};

// A file or shared object that some process maps.
struct MappedFile {
  MappingKind kind = MappingKind::kFile;
  std::string path;  // As the process saw it, without " (deleted)".
  std::optional<uint64_t> size;
  std::string build_id;  // Raw bytes; empty if there is none.
  std::optional<int64_t> modified_ns;
};

// A range of addresses that a process had mapped: one line of /proc/PID/maps.
struct Mapping {
  // Stored in checkpoints: values are never reused.
  enum Flag : uint32_t {
    kRead = 1 << 0,
    kWrite = 1 << 1,
    kExecute = 1 << 2,
    kShared = 1 << 3,
    kDontDump = 1 << 4,
    kHugetlb = 1 << 5,
    kDax = 1 << 6,
    kGrowsDown = 1 << 7,
    kModified = 1 << 8,       // A private file mapping with pages of its own.
    kWritesThrough = 1 << 9,  // Shared, and its file was opened for writing: `sh` in smaps.
  };

  Range range;
  MappingKind kind = MappingKind::kAnonymous;
  uint32_t flags = 0;
  uint64_t offset = 0;         // In the file, in bytes.
  std::string name;            // The file's path, a label such as [heap], or empty.
  std::optional<size_t> file;  // An index into Snapshot::files().

  bool has(Flag flag) const { return (flags & flag) != 0; }
};

// Some of a thread's registers, as PTRACE_GETREGSET gives them. NT_PRSTATUS is the general ones.
struct RegisterSet {
  uint32_t note_type = 0;
  std::string contents;
};

struct Thread {
  int tid = 0;
  std::string name;
  std::vector<RegisterSet> registers;
  std::string siginfo;  // The siginfo_t of the signal being delivered, or empty.
  uint64_t blocked_signals = 0;
  uint64_t pending_signals = 0;
  uint64_t user_us = 0;
  uint64_t system_us = 0;

  // The signal being delivered, or 0.
  MEMIMG_EXPORT int signal() const;
};

// A thread that did not stop for a partial capture. It was in the kernel, so most of its registers
// are not known.
struct UnstoppedThread {
  int tid = 0;
  std::string name;
  std::string waiting;  // Its state, and the kernel function that it was in.
  // Where it had entered the kernel, if the kernel said.
  std::optional<Address> pc;
  std::optional<Address> sp;
};

enum class ProcessState { kRunning, kStopped, kZombie };

// One process of a snapshot. Ids are those of the root process's own pid namespace, as in CRIU's
// images and the kernel's cores.
struct Process {
  int pid = 0;
  int parent_pid = 0;
  int group = 0;
  int session = 0;
  int host_pid = 0;  // As memimg saw it when it took the capture; else 0.
  uint32_t uid = 0;
  uint32_t gid = 0;
  int nice = 0;
  std::string name;
  std::string command_line;  // At most its first 4 KiB, with spaces between the arguments.
  ProcessState state = ProcessState::kRunning;
  Machine machine = Machine::kUnknown;
  std::optional<size_t> program;  // An index into Snapshot::files().
  std::string auxv;               // Raw, in the process's word size.
  uint32_t coredump_filter = 0x33;
  std::vector<Thread> threads;                  // A faulting thread is first.
  std::vector<Mapping> mappings;                // In address order.
  std::vector<UnstoppedThread> unstopped = {};  // They are not among `threads`.
  Architecture architecture = {};

  MEMIMG_EXPORT const Mapping* mapping_at(Address address) const;
};

}  // namespace memimg
