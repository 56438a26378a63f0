#include <nlohmann/json.hpp>

#include <memimg/history.h>

#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

// The bytes as a number, if they have the size of one.
std::optional<uint64_t> as_number(std::string bytes, std::endian order) {
  if (bytes.size() > sizeof(uint64_t) || !std::has_single_bit(bytes.size())) return std::nullopt;
  if (order == std::endian::little) std::ranges::reverse(bytes);
  return parse_number("0x" + hex_digits(bytes));
}

class History : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    span_.declare(arguments);
    source_.declare_pid(arguments);
    arguments.flag("--json", json_, "Print a JSON object for each change");
  }

  int run() override {
    const Range range = span_.range();
    source_.options.copy_only = range;
    const Snapshot snapshot = source_.open_recording();
    print_warnings(snapshot.warnings(source_.pid, range));
    const std::endian order = snapshot.process(source_.pid).architecture.byte_order;
    bool was_mapped = false;
    std::optional<Revision> held_back;
    history(snapshot, range, {source_.pid, silent_progress()}, [&](const Revision& revision) {
      if (!was_mapped && revision.missing == MissingReason::kNotMapped) {
        held_back = revision;
        return true;
      }
      if (!std::exchange(was_mapped, true) && held_back) show(*held_back, order);
      show(revision, order);
      return true;
    });
    if (was_mapped) return 0;
    throw Error(ErrorCode::kMissingMemory,
                fmt::format("no level has all of {}-{} mapped; `memimg maps` lists the mappings",
                            hex(range.start), hex(range.end)));
  }

 private:
  void show(const Revision& revision, std::endian order) const {
    const bool is_missing = revision.missing != MissingReason::kNone;
    if (json_) {
      return print_json({{"level", revision.level},
                         {"source", revision.source},
                         {"time", utc_text(revision.time)},
                         {"hex", is_missing ? Json() : Json(hex_digits(revision.bytes))},
                         {"missing", is_missing ? Json(name(revision.missing)) : Json()}});
    }
    std::string value =
        fmt::format("{}  |{}|", hex_digits(revision.bytes), printable(revision.bytes));
    if (const auto number = as_number(revision.bytes, order))
      value += fmt::format("  {0:#x} = {0}", *number);
    print_line("{} {}  {}", utc_text(revision.time), escaped(revision.source),
               is_missing ? fmt::format("missing: {}", describe(revision.missing)) : value);
  }

  SourceArguments source_;
  SpanArguments span_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_history() { return std::make_unique<History>(); }

}  // namespace memimg::cli
