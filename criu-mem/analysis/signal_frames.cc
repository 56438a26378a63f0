#include "criu-mem/analysis/signal_frames.h"

#include <csignal>

namespace memimg {
namespace {

constexpr size_t kSiginfoHead = 32;

bool is_fault(int signal) {
  return signal == SIGSEGV || signal == SIGBUS || signal == SIGILL || signal == SIGFPE;
}

bool is_crash(int signal) {
  return is_fault(signal) || signal == SIGABRT || signal == SIGTRAP || signal == SIGSYS;
}

uint64_t bit_of(int signal) { return uint64_t{1} << (signal - 1); }

// The thread's last trap, which some machines put in every frame, whatever its signal.
struct Trap {
  SignalInfo fault;
  // This frame interrupted a trap. That may be a later one, which the kernel put right by itself.
  bool is_fresh = false;
};

SignalInfo page_fault(const ProcessView& view, Address address) {
  const auto runs = view.process().memory.in(Range::of(address, 1));
  if (runs.empty()) return {SIGSEGV, SEGV_MAPERR, address};
  return runs[0].reason == MissingReason::kPastEndOfFile
             ? SignalInfo{SIGBUS, BUS_ADRERR, address}
             : SignalInfo{SIGSEGV, SEGV_ACCERR, address};
}

bool is_writable_now(const ProcessView& view, const SignalFrame& frame, const SignalInfo& fault) {
  if (fault.signal != SIGSEGV || !fault.address || fault.address == frame.interrupted.pc())
    return false;
  const Mapping* mapping = view.process().mapping_at(*fault.address);
  return mapping != nullptr && mapping->has(Mapping::kWrite) &&
         view.process().memory.in(Range::of(*fault.address, 1))[0].reason != MissingReason::kGuard;
}

// Whether the instruction is a div or an idiv. It may be if its code is missing.
bool may_divide_on_x86(const ProcessView& view, Address pc) {
  const std::string code = view.bytes(pc, 8);
  const size_t opcode = code.find_first_not_of("\x26\x2e\x36\x3e\x64\x65\x66\x67@ABCDEFGHIJKLMNO");
  return opcode >= code.size() - 1 || code.empty() ||
         ((code[opcode] & 0xfe) == 0xf6 && (code[opcode + 1] & 0x30) == 0x30);
}

std::optional<Trap> x86_trap(const ProcessView& view, const SignalFrame& frame) {
  enum Number {
    kNotRecorded = -1,  // By qemu-user.
    kDivision = 0,
    kInvalidOpcode = 6,
    kStackSegment = 12,
    kProtection = 13,
    kPage = 14
  };
  constexpr uint64_t kResumeFlag = 1 << 16;
  constexpr uint64_t kFromKernel = 2;  // UC_SIGCONTEXT_SS, which qemu-user leaves out.
  const bool wide = view.abi().word_size == 8;
  const auto word = [&](uint64_t index) {
    return view.word(frame.start + frame.layout->context + index * view.abi().word_size)
        .value_or(0);
  };
  // The processor sets this flag at a fault, but an emulator may not.
  const bool is_fresh = (word(wide ? 17 : 16) & kResumeFlag) != 0;
  if (!is_fresh && wide && (view.word(frame.start).value_or(0) & kFromKernel) != 0)
    return std::nullopt;
  const Address address(word(wide ? 22 : 21));
  switch (static_cast<int32_t>(word(wide ? 20 : 12))) {
    case kNotRecorded:
      if (address != Address()) return Trap{page_fault(view, address)};
      return std::nullopt;
    case kPage:
      return Trap{page_fault(view, address), is_fresh};
    case kProtection:
      return Trap{{SIGSEGV, SI_KERNEL}, is_fresh};
    case kStackSegment:
      return Trap{{SIGBUS, SI_KERNEL}, is_fresh};
    case kInvalidOpcode:
      return Trap{{SIGILL, ILL_ILLOPN, frame.interrupted.pc()}, is_fresh};
    case kDivision:  // Also what a thread has that never trapped.
      if (is_fresh && may_divide_on_x86(view, frame.interrupted.pc()))
        return Trap{{SIGFPE, FPE_INTDIV, frame.interrupted.pc()}, true};
      return std::nullopt;
    default:
      return std::nullopt;
  }
}

std::optional<Trap> arm_trap(const ProcessView& view, const SignalFrame& frame) {
  enum Number { kUndefinedInstruction = 6, kAbort = 14 };
  const Address context = frame.start + frame.layout->context;
  const uint64_t number = view.word(context - 12).value_or(0);
  if (number == kUndefinedInstruction) return Trap{{SIGILL, ILL_ILLOPC, frame.interrupted.pc()}};
  if (number != kAbort) return std::nullopt;
  return Trap{page_fault(view, Address(view.word(context + 68).value_or(0)))};
}

std::optional<Trap> aarch64_trap(const ProcessView& view, const SignalFrame& frame) {
  constexpr uint64_t kSyndromeMagic = 0x45535201;
  constexpr uint64_t kSyndromeOffset = 808;  // Its record follows that of the vector registers.
  const Address context = frame.start + frame.layout->context;
  const Address address(view.word(context - 8).value_or(0));
  if (view.number(context + kSyndromeOffset, 4) != kSyndromeMagic)
    return address == Address() ? std::nullopt : std::optional(Trap{page_fault(view, address)});
  enum Class { kInstructionAbort = 0x20, kDataAbort = 0x24 };
  const uint64_t kind = view.word(context + kSyndromeOffset + 8).value_or(0) >> 26 & 0x3f;
  if (kind == kInstructionAbort || kind == kDataAbort) return Trap{page_fault(view, address)};
  return std::nullopt;
}

std::optional<Trap> last_trap(const ProcessView& view, const SignalFrame& frame) {
  switch (view.abi().machine) {
    case Machine::kX86_64:
    case Machine::kI386:
      return x86_trap(view, frame);
    case Machine::kArm:
      return arm_trap(view, frame);
    case Machine::kAarch64:
      return aarch64_trap(view, frame);
    default:
      return std::nullopt;
  }
}

// What the frame says outright of its signal.
std::optional<SignalInfo> stated_signal(const ProcessView& view, const SignalFrame& frame) {
  const SignalLayout& layout = *frame.layout;
  const auto info_at = [&](uint64_t offset) {
    return parse_siginfo(view.abi(), view.bytes(frame.start + offset, kSiginfoHead));
  };
  if (!layout.number) return layout.info ? std::optional(info_at(*layout.info)) : std::nullopt;
  const auto number =
      static_cast<int>(view.number(frame.start + *layout.number, sizeof(int)).value_or(0));
  // ppc64 has both. Its siginfo_t is further on in newer kernels, and in those with transactions.
  for (const uint64_t further : {0, 8, 1696, 1704}) {
    if (layout.info && info_at(*layout.info + further).signal == number)
      return info_at(*layout.info + further);
  }
  return SignalInfo{number};
}

// Whether a siginfo_t that may be old bytes of the stack agrees with the rest of its frame.
bool is_borne_out(const ProcessView& view, const SignalFrame& frame, const SignalInfo& info,
                  const std::optional<Trap>& trap) {
  if (!frame.layout->info) return true;
  if (info.address) {
    const bool is_of_memory = info.signal == SIGSEGV || info.signal == SIGBUS;
    // Without a trap on record, the address there is zero.
    return is_of_memory ? info.address == (trap ? trap->fault.address : Address())
                        : info.address == frame.interrupted.pc();
  }
  constexpr uint64_t kSenderOffset = 16;
  const auto sender = view.number(frame.start + *frame.layout->info + kSenderOffset, sizeof(int));
  return info.code == SI_TKILL || (info.code == SI_USER && sender == view.process().pid);
}

std::optional<ReturnedHandler> returned_handler_in(const ProcessView& view, Range range,
                                                   const Thread& thread) {
  constexpr uint64_t kFrameBytes = 4 * kKiB;
  constexpr int kHighestFaultCode = 15;
  const Abi& abi = view.abi();
  std::string pc;
  abi.append_word(pc, abi.pc(thread).value());
  const uint64_t pc_offset =
      (std::ranges::find(abi.context_slots, abi.pc_slot) - abi.context_slots.begin()) *
      abi.word_size;
  const std::string bytes = view.bytes(range.start, range.size());
  for (size_t at = bytes.find(pc); at != std::string::npos; at = bytes.find(pc, at + 1)) {
    for (const SignalLayout& layout : abi.signal_frames) {
      const auto frame =
          read_signal_frame(view, layout, range.start + at - pc_offset - layout.context);
      if (!frame || frame->interrupted.sp() != abi.sp(thread)) continue;
      const auto fault =
          fault_behind(view, *frame, frame->blocked_before | bit_of(thread.signal()));
      if (!fault || fault->signal != thread.signal() || fault->code <= 0) continue;
      // Nothing says which layout it has, and the wrong one gives other bytes for a siginfo_t.
      const std::optional<Trap> trap = last_trap(view, *frame);
      if ((fault->code <= kHighestFaultCode || fault->code == SI_KERNEL) &&
          (!trap || trap->fault.address == fault->address))
        return ReturnedHandler{Range::of(frame->start, kFrameBytes), *fault};
    }
  }
  return std::nullopt;
}

}  // namespace

const SignalLayout* trampoline_at(const ProcessView& view, Address pc) {
  constexpr uint64_t kLongestTrampoline = 12;
  const std::string code = view.bytes(pc, kLongestTrampoline);
  for (const SignalLayout& layout : view.abi().signal_frames) {
    if (code.starts_with(layout.trampoline)) return &layout;
  }
  return nullptr;
}

std::optional<SignalFrame> read_signal_frame(const ProcessView& view, const SignalLayout& layout,
                                             Address start) {
  const Abi& abi = view.abi();
  const std::vector<uint64_t> context =
      view.words(Range::of(start + layout.context, abi.context_slots.size() * abi.word_size));
  // The signals that crash are all in the first word.
  const auto blocked = view.word(start + layout.mask);
  if (context.size() < abi.context_slots.size() || !blocked) return std::nullopt;
  SignalFrame frame{&layout, start, Registers(abi), *blocked};
  for (size_t i = 0; i < context.size(); ++i)
    frame.interrupted.set(abi.context_slots[i], context[i]);
  return frame;
}

SignalInfo parse_siginfo(const Abi& abi, std::string_view siginfo) {
  constexpr size_t kCodeOffset = 8;
  const size_t address_offset = round_up(kCodeOffset + sizeof(int), abi.word_size);
  SignalInfo fault;
  if (siginfo.size() >= sizeof(int)) fault.signal = load<int>(siginfo, 0, abi.byte_order);
  if (fault.signal == 0 || siginfo.size() < address_offset + abi.word_size) return fault;
  fault.code = load<int>(siginfo, kCodeOffset, abi.byte_order);
  if (is_fault(fault.signal) && fault.code > 0 && fault.code != SI_KERNEL)
    fault.address = Address(abi.word(siginfo, address_offset));
  return fault;
}

std::optional<SignalInfo> fault_behind(const ProcessView& view, const SignalFrame& frame,
                                       uint64_t blocked) {
  const std::optional<SignalInfo> stated = stated_signal(view, frame);
  // A handler has its own signal blocked, unless it asked not to or has unblocked it since.
  const auto added = static_cast<uint32_t>(blocked & ~frame.blocked_before);
  std::optional<Trap> trap = last_trap(view, frame);
  // A page fault can lead to either signal.
  if (trap && trap->fault.signal == SIGSEGV && trap->fault.address && added == bit_of(SIGBUS))
    trap->fault = {SIGBUS, BUS_ADRERR, trap->fault.address};
  if (stated && !frame.layout->may_be_stale) {
    if (!is_crash(stated->signal)) return std::nullopt;
    return !frame.layout->info && trap && trap->fault.signal == stated->signal ? trap->fault
                                                                               : stated;
  }
  const auto may_be = [&](int signal) { return added == 0 || (added & bit_of(signal)) != 0; };
  const int only = std::has_single_bit(added) ? std::countr_zero(added) + 1 : 0;
  if (only != 0 && !is_crash(only)) return std::nullopt;
  const bool has_fresh_trap = trap && trap->is_fresh;
  if (stated && is_crash(stated->signal) && (has_fresh_trap || may_be(stated->signal)) &&
      is_borne_out(view, frame, *stated, trap))
    return stated;
  // A fault that a handler has put right stays on record.
  const bool is_old = trap && only == 0 && is_writable_now(view, frame, trap->fault);
  if (trap && !is_old && (has_fresh_trap || may_be(trap->fault.signal))) return trap->fault;
  return only != 0 ? std::optional(SignalInfo{only}) : std::nullopt;
}

std::optional<ReturnedHandler> find_returned_handler(const ProcessView& view,
                                                     const Thread& thread) {
  constexpr uint64_t kLargestSignalFrame = 64 * kKiB;
  constexpr uint64_t kMostSearched = 256 * kMiB;
  const SignalInfo last = parse_siginfo(view.abi(), thread.siginfo);
  if (!is_fault(last.signal) || last.code > 0) return std::nullopt;
  // It is just below the stack pointer, or else on an alternate stack, which could be anywhere.
  const Address sp = view.abi().sp(thread);
  std::vector<Range> places;
  for (const Mapping& mapping : view.process().mappings) {
    if (mapping.has(Mapping::kWrite)) places.push_back(mapping.range);
  }
  std::ranges::stable_sort(places, {}, &Range::size);
  places.insert(places.begin(), {sp - std::min(sp.value(), kLargestSignalFrame), sp});
  uint64_t searched = 0;
  for (const Range& place : places) {
    for (const Range& range :
         view.process().memory.only(RangeSet(place)).ranges(ExtentKind::kStored)) {
      for (Address at = range.start; at < range.end && searched < kMostSearched;) {
        const Range part = Range::of(at, std::min(range.end - at, kMiB));
        if (auto found = returned_handler_in(view, part, thread)) return found;
        searched += part.size();
        at = part.end;
      }
    }
  }
  return std::nullopt;
}

}  // namespace memimg
