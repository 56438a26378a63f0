// Questions about snapshots. `pid` 0 is the root.
#pragma once

#include <functional>

#include <memimg/export.h>
#include <memimg/snapshot.h>

namespace memimg {

// How text is kept in memory. For all but the first, a pattern is UTF-8 that is converted.
enum class Encoding { kAsGiven, kUtf16, kLatin1 };

struct SearchOptions {
  int pid = 0;
  Range range = Range::everything();
  std::string mapping;  // Only mappings whose name contains this, or whose kind is named so.
  uint64_t alignment = 1;
  Progress progress;
  bool ignore_case = false;  // Where the cases of a letter take the same number of bytes.
  Encoding encoding = Encoding::kAsGiven;
};

// Calls `on_match`, in address order and one call at a time, for each place that holds `pattern`,
// until it returns false. Returns the memory that could not be searched, being missing.
MEMIMG_EXPORT std::vector<Extent> search(const Snapshot& snapshot, std::string_view pattern,
                                         const SearchOptions& options,
                                         const std::function<bool(Address)>& on_match);

struct MappingChange {
  std::optional<Mapping> before;  // Absent if it came.
  std::optional<Mapping> after;   // Absent if it went.
  // Pages that differ. New memory counts where it is not zeros or a file's.
  std::vector<Range> changed;
  uint64_t unknown_bytes = 0;  // Missing on just one side.
};

// The mappings that came, went, were resized or hold other bytes, in address order.
MEMIMG_EXPORT std::vector<MappingChange> diff(const Snapshot& before, const Snapshot& after,
                                              int pid = 0, const Progress& progress = {});

// A program or library, as it was loaded.
struct Module {
  Range range;
  std::string path;
  std::string build_id;  // Raw bytes.
};

struct Frame {
  Address pc;
  std::optional<size_t> module;  // An index into Report::modules.
  uint64_t offset = 0;           // Of pc, from the module's start.
  std::string function;          // Empty if unknown, as is `file`.
  std::string file;
  int line = 0;
  bool inlined = false;  // Into the next frame, which has the same pc.
  // A signal interrupted the next frame, and the one before handles it.
  bool is_signal_frame = false;
};

struct Stack {
  int tid = 0;
  std::string name;
  std::vector<Frame> frames;  // Innermost first.
  bool truncated = false;
  bool stopped = true;  // If not, it is unwound from the pc and the stack pointer alone.
};

enum class Cause {
  kNone,  // No signal.
  kNullDereference,
  kStackOverflow,
  kAbort,
  kFailedAssertion,
  kWriteToReadOnly,
  kBadJump,
  kDivisionByZero,
  kBadAccess,
  kIllegalInstruction,
  kSignal,  // Any other.
};

MEMIMG_EXPORT std::string_view name(Cause cause);

// A signal, as far as its siginfo_t or the frame of its handler describes it.
struct SignalInfo {
  int signal = 0;
  int code = 0;
  std::optional<Address> address = {};
  int tid = 0;
};

// The stacks of a process, and what it died of. It holds no contents of its memory, nor its
// arguments or environment.
struct Report {
  int signal = 0;
  int signal_code = 0;
  std::optional<Address> fault_address;
  Cause cause = Cause::kNone;  // That of the first fault, if there is one.
  // The same for the same crash, wherever the code was loaded and however it was handled. Empty if
  // too little of the stack is known to tell it from other crashes.
  std::string fingerprint;
  std::vector<Stack> stacks;  // A faulting thread's is first.
  std::vector<Module> modules;
  // If a handler ran for a fault or an abort, that signal. The one above is then only the last.
  std::optional<SignalInfo> first_fault = {};
  std::vector<std::string> warnings = {};  // Besides the snapshot's.
};

// A frozen target is resumed before the slow work begins.
MEMIMG_EXPORT Report report(const Snapshot& snapshot, int pid = 0);

}  // namespace memimg
