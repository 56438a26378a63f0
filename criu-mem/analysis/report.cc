#include <csignal>
#include <set>

#include "criu-mem/analysis/analysis.h"
#include "criu-mem/analysis/unwinder.h"
#include "criu-mem/model/machine.h"
#include "images/util/path.h"

namespace memimg {
namespace {

constexpr uint64_t kNullPageBytes = 64 * kKiB;  // The usual vm.mmap_min_addr.
constexpr uint64_t kLargestFrame = kMiB;

void read_signal(const Abi& abi, const Thread& thread, Report& report) {
  constexpr size_t kCodeOffset = 8;
  report.signal = thread.signal();
  const size_t address_offset = round_up(kCodeOffset + sizeof(int), abi.word_size);
  if (report.signal == 0 || thread.siginfo.size() < address_offset + abi.word_size) return;
  report.signal_code = load<int>(thread.siginfo, kCodeOffset, abi.byte_order);
  const bool is_fault = report.signal == SIGSEGV || report.signal == SIGBUS ||
                        report.signal == SIGILL || report.signal == SIGFPE;
  if (is_fault && report.signal_code > 0 && report.signal_code != SI_KERNEL) {
    report.fault_address = Address(abi.word(thread.siginfo, address_offset));
  }
}

// The fault is just under a stack, and so is the stack pointer, or nearly.
bool is_stack_overflow(const Process& process, Address sp, Address fault) {
  if (fault < sp - std::min(sp.value(), 4 * kKiB) || fault > sp + kLargestFrame) return false;
  const Mapping* there = process.mapping_at(fault);
  if (there != nullptr && there->has(Mapping::kRead)) return false;
  const Mapping* at_sp = process.mapping_at(sp);
  return fault <= sp || at_sp == nullptr || !at_sp->has(Mapping::kRead);
}

Cause cause_of_memory_fault(const Process& process, const Abi& abi, const Report& report) {
  if (!report.fault_address)
    return report.signal_code == SI_KERNEL ? Cause::kBadAccess : Cause::kSignal;
  const Thread& thread = process.threads.front();
  const Address fault = *report.fault_address;
  if (fault == abi.pc(thread)) return Cause::kBadJump;
  if (fault.value() < kNullPageBytes) return Cause::kNullDereference;
  if (is_stack_overflow(process, abi.sp(thread), fault)) return Cause::kStackOverflow;
  const Mapping* mapping = process.mapping_at(fault);
  const bool read_only =
      mapping != nullptr && mapping->has(Mapping::kRead) && !mapping->has(Mapping::kWrite);
  return read_only && report.signal == SIGSEGV ? Cause::kWriteToReadOnly : Cause::kBadAccess;
}

Cause likely_cause(const Process& process, const Abi& abi, const Report& report) {
  switch (report.signal) {
    case 0:
      return Cause::kNone;
    case SIGSEGV:
    case SIGBUS:
      return cause_of_memory_fault(process, abi, report);
    case SIGABRT:
      return std::ranges::any_of(report.stacks[0].frames,
                                 [](const Frame& frame) {
                                   return frame.function.find("__assert") != std::string::npos ||
                                          frame.function.find("__glibcxx_assert") !=
                                              std::string::npos;
                                 })
                 ? Cause::kFailedAssertion
                 : Cause::kAbort;
    case SIGFPE:
      return report.signal_code == FPE_INTDIV || report.signal_code == FPE_FLTDIV
                 ? Cause::kDivisionByZero
                 : Cause::kSignal;
    case SIGILL:
      return Cause::kIllegalInstruction;
    default:
      return Cause::kSignal;
  }
}

// From module names and offsets, which neither ASLR nor the presence of symbols changes.
std::string fingerprint(const Report& report) {
  constexpr size_t kFrames = 12;
  std::vector<std::string> places;
  for (const Frame& frame : report.stacks[0].frames) {
    if (frame.inlined || !frame.module) continue;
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
  places.resize(std::min(places.size(), kFrames));
  std::string text = std::to_string(report.signal);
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
  if (!process.threads.empty()) read_signal(abi, process.threads.front(), result);
  unwind(data, process, result);
  result.cause = likely_cause(process, abi, result);
  result.fingerprint = fingerprint(result);
  return result;
}

}  // namespace memimg
