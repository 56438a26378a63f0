#include <nlohmann/json.hpp>

#include <memimg/analysis.h>

#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

Json json_of(const Report& report, const Frame& frame) {
  const auto or_null = [](const std::string& text) { return text.empty() ? Json() : Json(text); };
  const Module* module = frame.module ? &report.modules[*frame.module] : nullptr;
  return {{"pc", hex(frame.pc)},
          {"function", or_null(frame.function)},
          {"file", or_null(frame.file)},
          {"line", frame.file.empty() ? Json() : Json(frame.line)},
          {"inlined", frame.inlined},
          {"signal_frame", frame.is_signal_frame},
          {"module", module != nullptr ? Json(module->path) : Json()},
          {"build_id", module != nullptr ? or_null(hex_digits(module->build_id)) : Json()},
          {"offset", module != nullptr ? Json(frame.offset) : Json()}};
}

Json json_of(const SignalInfo& fault) {
  return {{"tid", fault.tid},
          {"signal", fault.signal},
          {"signal_name", signal_name(fault.signal)},
          {"signal_code", fault.code},
          {"fault_address", fault.address ? Json(hex(*fault.address)) : Json()}};
}

std::vector<std::string> warnings_of(const Snapshot& snapshot, const Report& report) {
  std::vector<std::string> all = snapshot.warnings();
  all.insert(all.end(), report.warnings.begin(), report.warnings.end());
  return all;
}

void print_as_json(const Snapshot& snapshot, const Process& process, const Report& report) {
  Json json{{"pid", process.pid},
            {"name", process.name},
            {"machine", process.architecture.name},
            {"signal", report.signal},
            {"signal_name", report.signal == 0 ? Json() : Json(signal_name(report.signal))},
            {"signal_code", report.signal_code},
            {"fault_address", report.fault_address ? Json(hex(*report.fault_address)) : Json()},
            {"first_fault", report.first_fault ? json_of(*report.first_fault) : Json()},
            {"cause", report.cause == Cause::kNone ? Json() : Json(name(report.cause))},
            {"fingerprint", report.fingerprint.empty() ? Json() : Json(report.fingerprint)},
            {"partial", !process.unstopped.empty()},
            {"threads", Json::array()},
            {"modules", Json::array()},
            {"system", to_json(snapshot.system())},
            {"warnings", in_our_words(warnings_of(snapshot, report))}};
  for (const Stack& stack : report.stacks) {
    Json frames = Json::array();
    for (const Frame& frame : stack.frames) frames.push_back(json_of(report, frame));
    json["threads"].push_back({{"tid", stack.tid},
                               {"name", stack.name},
                               {"stopped", stack.stopped},
                               {"truncated", stack.truncated},
                               {"frames", frames}});
  }
  for (const Module& module : report.modules) {
    json["modules"]
        .emplace_back(to_json(module.range))
        .update({{"path", module.path}, {"build_id", hex_digits(module.build_id)}});
  }
  print_json(json);
}

std::string describe(const Report& report, const Frame& frame) {
  std::string text = frame.function.empty() ? "??" : escaped(frame.function);
  if (frame.inlined) text += " [inlined]";
  if (frame.is_signal_frame) text += " [signal handler called]";
  if (!frame.file.empty()) return fmt::format("{} at {}:{}", text, escaped(frame.file), frame.line);
  if (!frame.module) return text;
  const Module& module = report.modules[*frame.module];
  text += fmt::format(" in {}+{:#x}", escaped(module.path.substr(module.path.rfind('/') + 1)),
                      frame.offset);
  return frame.function.empty() && !module.build_id.empty()
             ? fmt::format("{} ({})", text, hex_digits(module.build_id))
             : text;
}

void print_frames(const Report& report, const Stack& stack) {
  constexpr size_t kFewRepeats = 8;
  const std::vector<Frame>& frames = stack.frames;
  for (size_t i = 0; i < frames.size(); ++i) {
    print_line("  #{:<3} {} {}", i, hex(frames[i].pc), describe(report, frames[i]));
    size_t last = i;
    while (last + 1 < frames.size() && frames[last + 1].pc == frames[i].pc &&
           frames[last + 1].function == frames[i].function)
      ++last;
    if (last - i <= kFewRepeats) continue;
    print_line("       and {} more times", last - i);
    i = last;
  }
  if (stack.truncated) print_line("  ...");
}

std::string describe(const SignalInfo& fault) {
  return fmt::format("{}, code {}{}", signal_name(fault.signal), fault.code,
                     fault.address ? ", at address " + hex(*fault.address) : "");
}

void print_text(const Snapshot& snapshot, const Process& process, const Report& report) {
  print_line("process      {} {} ({})", process.pid, escaped(process.name),
             process.architecture.name);
  if (report.signal != 0)
    print_line("signal       {}",
               describe({report.signal, report.signal_code, report.fault_address}));
  if (report.first_fault)
    print_line("first fault  {}, in thread {}", describe(*report.first_fault),
               report.first_fault->tid);
  if (report.cause != Cause::kNone) print_line("likely cause {}", name(report.cause));
  if (!report.fingerprint.empty()) print_line("fingerprint  {}", report.fingerprint);
  for (const Stack& stack : report.stacks) {
    print_line("\nthread {} {}{}", stack.tid, escaped(stack.name),
               !stack.stopped                                         ? " (did not stop)"
               : report.signal != 0 && &stack == report.stacks.data() ? " (got the signal)"
                                                                      : "");
    print_frames(report, stack);
  }
  print_line("\nmodules");
  for (const Module& module : report.modules) {
    print_line("  {}-{} {} {}", hex(module.range.start), hex(module.range.end),
               module.build_id.empty() ? "-" : hex_digits(module.build_id), escaped(module.path));
  }
  if (!snapshot.system().empty()) print_line("\nsystem");
  for (const SystemFact& fact : snapshot.system())
    print_line("  {:<21} {}", escaped(fact.name), escaped(fact.value));
}

class ReportCommand : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    source_.declare_pid(arguments);
    declare_json(arguments, json_);
  }

  int run() override {
    source_.options.capture.partial = true;
    const Snapshot snapshot = source_.open();
    const Report result = report(snapshot, source_.pid);
    print_warnings(warnings_of(snapshot, result));
    (json_ ? print_as_json : print_text)(snapshot, snapshot.process(source_.pid), result);
    return 0;
  }

 private:
  SourceArguments source_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_report() { return std::make_unique<ReportCommand>(); }

}  // namespace memimg::cli
