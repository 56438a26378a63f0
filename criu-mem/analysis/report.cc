#include <csignal>
#include <set>

#include "criu-mem/analysis/analysis.h"
#include "criu-mem/analysis/signal_frames.h"
#include "criu-mem/analysis/unwinder.h"
#include "criu-mem/model/machine.h"
#include "images/util/path.h"

namespace memimg {
namespace {

constexpr uint64_t kNullPageBytes = 64 * kKiB;  // The usual vm.mmap_min_addr.
constexpr uint64_t kLargestFrame = kMiB;

// The fault is just under a stack, and so is the stack pointer, or nearly.
bool is_stack_overflow(const Process& process, Address sp, Address fault) {
  if (fault < sp - std::min(sp.value(), 4 * kKiB) || fault > sp + kLargestFrame) return false;
  const Mapping* there = process.mapping_at(fault);
  if (there != nullptr && there->has(Mapping::kRead)) return false;
  const Mapping* at_sp = process.mapping_at(sp);
  return fault <= sp || at_sp == nullptr || !at_sp->has(Mapping::kRead);
}

// `frames` are those of the site's stack, from where it happened.
Cause cause_of_memory_fault(const Process& process, const FaultSite& site,
                            std::span<const Frame> frames) {
  const Address pc = frames[0].pc;
  if (!site.fault.address) {
    if (site.fault.code != 0)
      return site.fault.code == SI_KERNEL ? Cause::kBadAccess : Cause::kSignal;
    // The source may have no siginfo_t. Two causes show in the registers alone.
    if (process.mapping_at(pc) == nullptr && frames.size() > 1 && frames[1].module)
      return Cause::kBadJump;
    const bool has_stack_above =
        !overlapping(process.mappings, Range::of(site.sp, kLargestFrame)).empty();
    return has_stack_above && is_stack_overflow(process, site.sp, site.sp) ? Cause::kStackOverflow
                                                                           : Cause::kSignal;
  }
  const Address fault = *site.fault.address;
  // s390x gives only the page of a fault.
  const bool is_at_pc =
      fault == pc ||
      (!frames[0].module &&
       (process.mapping_at(pc) == nullptr ||
        (process.machine == Machine::kS390 && fault.value() == round_down(pc.value(), 4 * kKiB))));
  if (is_at_pc) return Cause::kBadJump;
  if (fault.value() < kNullPageBytes) return Cause::kNullDereference;
  if (is_stack_overflow(process, site.sp, fault)) return Cause::kStackOverflow;
  const Mapping* mapping = process.mapping_at(fault);
  const bool read_only =
      mapping != nullptr && mapping->has(Mapping::kRead) && !mapping->has(Mapping::kWrite);
  return read_only && site.fault.signal == SIGSEGV ? Cause::kWriteToReadOnly : Cause::kBadAccess;
}

Cause likely_cause(const Process& process, const FaultSite& site, std::span<const Frame> frames) {
  switch (site.fault.signal) {
    case 0:
      return Cause::kNone;
    case SIGSEGV:
    case SIGBUS:
      return cause_of_memory_fault(process, site, frames);
    case SIGABRT:
      return std::ranges::any_of(frames,
                                 [](const Frame& frame) {
                                   return frame.function.find("__assert") != std::string::npos ||
                                          frame.function.find("__glibcxx_assert") !=
                                              std::string::npos;
                                 })
                 ? Cause::kFailedAssertion
                 : Cause::kAbort;
    case SIGFPE:
      return site.fault.code == FPE_INTDIV || site.fault.code == FPE_FLTDIV ? Cause::kDivisionByZero
                                                                            : Cause::kSignal;
    case SIGILL:
      return Cause::kIllegalInstruction;
    default:
      return Cause::kSignal;
  }
}

// The fault that the rest followed from: the earliest in the thread that got the last signal. A
// signal that was sent may also be another thread's handler passing its own on; but not one that a
// thread raised for itself, unless it is the same.
const FaultSite* first_of(const std::vector<FaultSite>& handled, const SignalInfo& last) {
  if (handled.empty()) return nullptr;
  const bool may_be_passed_on =
      last.code <= 0 && (last.code != SI_TKILL || last.signal == handled[0].fault.signal);
  return handled[0].stack == 0 || may_be_passed_on ? handled.data() : nullptr;
}

bool is_c_library(const std::string& path) {
  const std::string library = name_of(path);
  return library.starts_with("libc.so") || library.starts_with("libc-") ||
         library.starts_with("ld-musl") || library == "[vdso]";
}

// Whether the frames would be the same for unrelated crashes: the first is in generated code, none
// is in a module, or they end within the library that sent the signal.
bool says_too_little(const Process& process, const Report& report, const SignalInfo& fault,
                     std::span<const Frame> frames) {
  const Mapping* code =
      frames.empty() || frames[0].module ? nullptr : process.mapping_at(frames[0].pc);
  if (code != nullptr && code->has(Mapping::kExecute)) return true;
  std::set<size_t> modules;
  for (const Frame& frame : frames) {
    if (frame.module) modules.insert(*frame.module);
  }
  if (modules.empty()) return true;
  const bool is_sent = fault.signal == SIGABRT || fault.code < 0;
  const bool is_unnamed = std::ranges::all_of(frames, &std::string::empty, &Frame::function);
  return is_sent && modules.size() == 1 &&
         (is_c_library(report.modules[*modules.begin()].path) ||
          (is_unnamed && frames.size() <= 2));
}

// From module names and offsets, which neither ASLR nor the presence of symbols changes.
std::string fingerprint(const Report& report, int signal, std::span<const Frame> frames) {
  constexpr size_t kFrames = 12;
  std::vector<std::string> places;
  size_t in_runtime = 0;  // An abort or a throw begins with many frames that all of them have.
  for (const Frame& frame : frames) {
    if (frame.inlined || !frame.module) continue;
    const std::string& path = report.modules[*frame.module].path;
    if (in_runtime == places.size() &&
        (is_c_library(path) || name_of(path).starts_with("libstdc++")))
      ++in_runtime;
    places.push_back(
        fmt::format("{}+{:x}", name_of(report.modules[*frame.module].path), frame.offset));
  }
  if (report.cause == Cause::kStackOverflow) {
    // Where in its loop a recursion runs out of stack is chance; the calls that repeat are not.
    std::set<std::string> repeated;
    for (const std::string& place : places) {
      if (std::ranges::count(places, place) > 1) repeated.insert(place);
    }
    if (!repeated.empty()) places.assign(repeated.begin(), repeated.end());
  }
  places.resize(std::min(places.size(), in_runtime + kFrames));
  std::string text = std::to_string(signal);
  for (const std::string& place : places) (text += ' ') += place;
  return fmt::format("{:016x}", checksum(bytes_of(text)).low);
}

}  // namespace

std::string_view name(Cause cause) {
  constexpr std::array kNames{"none",
                              "null dereference",
                              "stack overflow",
                              "abort",
                              "failed assertion",
                              "write to read-only memory",
                              "jump to a bad address",
                              "division by zero",
                              "bad memory access",
                              "illegal instruction",
                              "signal"};
  return kNames.at(static_cast<size_t>(cause));
}

Report report(const SnapshotData& data, int pid) {
  const ProcessRecord& process = data.process(pid);
  require_linux(process, "be unwound");
  const Abi& abi = Abi::require(process, "make a report");
  Report result;
  FaultSite site;
  if (!process.threads.empty()) {
    site.fault = parse_siginfo(abi, process.threads.front().siginfo);
    site.sp = abi.sp(process.threads.front());
  }
  result.signal = site.fault.signal;
  result.signal_code = site.fault.code;
  result.fault_address = site.fault.address;
  const std::vector<FaultSite> handled = unwind(data, process, result);
  if (const FaultSite* first = first_of(handled, site.fault)) {
    site = *first;
    site.fault.tid = result.stacks[site.stack].tid;
    result.first_fault = site.fault;
  }
  const Stack& stack = result.stacks[site.stack];
  const std::span<const Frame> frames = std::span(stack.frames).subspan(site.frame);
  result.cause = likely_cause(process, site, frames);
  if (says_too_little(process, result, site.fault, frames)) {
    result.warnings.push_back(
        fmt::format("too little is known of the stack of thread {} for a fingerprint: its code is "
                    "generated, or in files that were not found",
                    stack.tid));
  } else {
    result.fingerprint = fingerprint(result, site.fault.signal, frames);
  }
  return result;
}

}  // namespace memimg
