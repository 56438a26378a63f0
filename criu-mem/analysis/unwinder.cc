#include "criu-mem/analysis/unwinder.h"

#include <map>

#include "criu-mem/analysis/arm_index.h"
#include "criu-mem/analysis/bare_code.h"
#include "criu-mem/analysis/instructions.h"
#include "criu-mem/analysis/module_file.h"
#include "criu-mem/analysis/signal_frames.h"

namespace memimg {
namespace {

constexpr size_t kMostFrames = 256;

// The stacks of one process. Each step from a frame to its caller is by the best means that the
// frame offers: the kernel's signal frame, the compiler's tables, or else the code itself.
class Unwinder {
 public:
  Unwinder(const SnapshotData& data, const ProcessRecord& process, Report& report)
      : data_(data),
        process_(process),
        abi_(Abi::require(process_, "unwind the stacks")),
        loader_(process, data.page_size()),
        view_(data, process, loader_),
        report_(report) {}

  std::vector<FaultSite> run() {
    for (const Loader::Image& image : loader_.images()) add_module(image);
    std::vector<FaultSite> faults;
    for (const Thread& thread : process_.threads) {
      report_.stacks.push_back({thread.tid, thread.name, {}, false});
      std::optional<FaultSite> site = walk(Registers(abi_, thread), thread.blocked_signals);
      if (const auto returned = site ? std::nullopt : find_returned_handler(view_, thread))
        site = {returned->fault, report_.stacks.size() - 1, 0, abi_.sp(thread)};
      if (site) faults.push_back(*site);
    }
    for (const UnstoppedThread& thread : process_.unstopped) {
      report_.stacks.push_back({thread.tid, thread.name, {}, false, /*stopped=*/false});
      if (!thread.pc || !thread.sp) continue;
      Registers registers(abi_);
      registers.set(abi_.pc_slot, thread.pc->value());
      registers.set(abi_.sp_slot, thread.sp->value());
      walk(registers, 0);
    }
    return faults;
  }

 private:
  void add_module(const Loader::Image& image) {
    std::string build_id = image.elf.build_id(reader_of(process_.memory, image.range.start));
    if (image.elf.segments.empty() && image.file) build_id = data_.files()[*image.file].build_id;
    report_.modules.push_back({image.range, image.name, build_id});
    if (image.has_wrong_file) {
      report_.warnings.push_back(
          fmt::format("{} is not the file that was loaded; {} a root that has the right one",
                      image.name, describe(Remedy::kGiveSysroot)));
    }
  }

  // Null for code in no module. Files are opened only once a stack leads to them.
  const ModuleFile* file_at(Address address) {
    const Loader::Image* image = loader_.image_at(address);
    if (image == nullptr) return nullptr;
    return &files_.try_emplace(image, data_, process_, *image).first->second;
  }

  // Fills in the newest stack of the report.
  std::optional<FaultSite> walk(Registers frame, uint64_t blocked_signals) {
    Stack& stack = report_.stacks.back();
    constexpr int kMostNested = 8;
    constexpr int kMostCuts = 10'000;
    std::optional<FaultSite> earliest;
    std::optional<size_t> first_handlers;  // How many frames lead up to the first signal frame.
    int cuts = 0;
    while (stack.frames.size() < kMostFrames) {
      const SignalLayout* layout = trampoline_at(view_, frame.pc());
      // Nothing called a trampoline, so the byte before it is another function's.
      add_frames(stack, frame.pc(), layout != nullptr ? frame.pc() : frame.place());
      if (layout != nullptr) {
        stack.frames.back().is_signal_frame = true;
        const auto signal = read_signal_frame(view_, *layout, frame.sp());
        if (!signal) break;
        frame = signal->interrupted;
        // A handler that faults again and again would leave no room for what came first.
        if (!first_handlers) first_handlers = stack.frames.size();
        if (std::ranges::count(stack.frames, true, &Frame::is_signal_frame) > kMostNested &&
            ++cuts < kMostCuts) {
          stack.frames.resize(*first_handlers);
          stack.truncated = true;
          earliest.reset();
        }
        if (const auto fault = fault_behind(view_, *signal,
                                            std::exchange(blocked_signals, signal->blocked_before)))
          earliest = {*fault, report_.stacks.size() - 1, stack.frames.size(), frame.sp()};
        continue;
      }
      const Step next = step(frame);
      // A slim core does not even list the memory that it left out.
      if (next.lacked && (data_.is_selection() || process_.mapping_at(*next.lacked) != nullptr))
        break;
      if (!next.caller || (next.caller->pc() == frame.pc() && next.caller->sp() == frame.sp()) ||
          (process_.mapping_at(next.caller->pc()) == nullptr &&
           !view_.is_code(next.caller->place())))
        return earliest;
      frame = *next.caller;
    }
    stack.truncated = true;
    return earliest && earliest->frame < stack.frames.size() ? earliest : std::nullopt;
  }

  Step step(const Registers& frame) {
    // After a call to nowhere, only the return address says where the thread was.
    if (frame.is_interrupted() && !view_.is_code(frame.pc())) {
      if (auto caller = step_from_entry(view_, frame)) return {caller};
    }
    const ModuleFile* file = file_at(frame.place());
    if (const auto by_rules = file != nullptr ? file->step(view_, frame) : std::nullopt)
      return *by_rules;
    const bool has_code = file != nullptr && file->is_open();
    const std::optional<Address> function =
        has_code ? function_at(*file, frame.place()) : std::nullopt;
    if (has_code && is_entry_point(frame.place(), function)) return {};
    std::optional<Registers> caller = abi_.link_slot ? step_with_link(frame, file, function)
                                                     : step_on_x86(frame, has_code, function);
    if (!caller && has_code) caller = step_by_search(view_, frame, Range::everything().end);
    // Without rules, all that shows a stack to be cut short is that little of it is left.
    const Address ahead = frame.sp() + (has_code ? 256 : 0);
    return {caller, caller || view_.word(ahead) ? std::nullopt : std::optional(ahead)};
  }

  // The program's first function has no caller, but often no rule to say so.
  bool is_entry_point(Address place, std::optional<Address> function) const {
    constexpr uint64_t kLongestEntry = 64;
    const Address entry = view_.code_address(abi_.auxv_value(process_.auxv, AT_ENTRY).value_or(0));
    return function ? function == entry : Range::of(entry, kLongestEntry).contains(place);
  }

  std::optional<Registers> step_with_link(const Registers& frame, const ModuleFile* file,
                                          std::optional<Address> function) {
    // The index does not hold within a prologue, which only an interrupted frame can be in.
    const bool prefers_code = frame.is_interrupted() && function;
    std::optional<Registers> caller =
        prefers_code ? step_by_prologue(view_, function, frame) : std::nullopt;
    if (caller) return caller;
    if (file != nullptr) caller = step_by_arm_index(view_, file->arm_index(), frame);
    if (caller && is_plausible_caller(view_, *caller)) return caller;
    if (!prefers_code && (caller = step_by_prologue(view_, function, frame))) return caller;
    // A leaf has no record in the chain, and leaves its return address in the link register.
    const std::optional<Registers> chained = step_by_frame_pointer(view_, frame);
    caller = frame.is_interrupted() ? step_from_entry(view_, frame) : std::nullopt;
    if (!caller || (chained && chained->pc() == caller->pc())) return chained;
    const bool returns_to_itself = function && function_at(*file, caller->place()) == function;
    return returns_to_itself ? chained : caller;
  }

  std::optional<Registers> step_on_x86(const Registers& frame, bool has_code,
                                       std::optional<Address> function) const {
    if (auto caller = step_by_prologue(view_, function, frame)) return caller;
    const std::optional<Registers> chained = step_by_frame_pointer(view_, frame);
    if (!chained || !has_code) return chained;
    // If this function has no frame pointer, the chain skips its caller, and so leads to a call of
    // some other function.
    const std::optional<Address> called = called_function(view_, chained->pc());
    const bool is_ours =
        function ? called == function
                 : !called || (*called <= frame.pc() &&
                               loader_.image_at(*called) == loader_.image_at(frame.pc()));
    const auto nearer =
        is_ours ? std::nullopt : step_by_search(view_, frame, chained->sp() - abi_.word_size);
    return nearer ? nearer : chained;
  }

  std::optional<Address> function_at(const ModuleFile& file, Address place) {
    const auto [known, is_new] = functions_.try_emplace(place);
    if (is_new) known->second = file.function_at(place);
    return known->second;
  }

  void add_frames(Stack& stack, Address pc, Address place) {
    const auto [known, is_new] = symbolised_.try_emplace(place, 1);
    if (const ModuleFile* file = is_new ? file_at(place) : nullptr)
      known->second = file->symbolise(place);
    for (Frame frame : known->second) {
      frame.pc = pc;
      if (const Loader::Image* image = loader_.image_at(place)) {
        frame.module = image - loader_.images().data();
        frame.offset = pc - image->range.start;
      }
      stack.frames.push_back(std::move(frame));
    }
  }

  const SnapshotData& data_;
  const ProcessRecord& process_;
  const Abi& abi_;
  const Loader loader_;
  const ProcessView view_;
  Report& report_;
  std::map<const Loader::Image*, ModuleFile> files_;
  std::map<Address, std::vector<Frame>> symbolised_;
  std::map<Address, std::optional<Address>> functions_;
};

}  // namespace

std::vector<FaultSite> unwind(const SnapshotData& data, const ProcessRecord& process,
                              Report& report) {
  return Unwinder(data, process, report).run();
}

}  // namespace memimg
