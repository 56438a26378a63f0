// What the kernel leaves on a stack when it runs a signal handler.
#pragma once

#include <memimg/analysis.h>

#include "criu-mem/analysis/process_view.h"
#include "criu-mem/analysis/registers.h"

namespace memimg {

struct SignalFrame {
  const SignalLayout* layout;
  Address start;
  Registers interrupted;
  uint64_t blocked_before = 0;
};

// The kind of frame that a handler is leaving when it returns to `pc`. Null if that is other code.
const SignalLayout* trampoline_at(const ProcessView& view, Address pc);
// Nothing if its memory is missing.
std::optional<SignalFrame> read_signal_frame(const ProcessView& view, const SignalLayout& layout,
                                             Address start);

// The signal, code and address in a siginfo_t.
SignalInfo parse_siginfo(const Abi& abi, std::string_view siginfo);

// The fault or abort that the handler was run for. Nothing if it was another signal, or if the
// frame does not say. `blocked` is the signals that are blocked within the handler.
std::optional<SignalInfo> fault_behind(const ProcessView& view, const SignalFrame& frame,
                                       uint64_t blocked);

// A handler that raises its signal again and returns is gone by the time the signal arrives. This
// finds the frame that it left behind, which has the very registers that the thread has now.
struct ReturnedHandler {
  Range frame;
  SignalInfo fault;
};
std::optional<ReturnedHandler> find_returned_handler(const ProcessView& view, const Thread& thread);

}  // namespace memimg
