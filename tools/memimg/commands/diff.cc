#include <nlohmann/json.hpp>

#include <memimg/analysis.h>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

std::string_view what_happened(const MappingChange& change) {
  if (!change.before) return "came";
  if (!change.after) return "went";
  const uint64_t before = change.before->range.size();
  const uint64_t after = change.after->range.size();
  return after > before ? "grew" : after < before ? "shrank" : "changed";
}

uint64_t changed_bytes(const MappingChange& change) {
  uint64_t bytes = 0;
  for (const Range& range : change.changed) bytes += range.size();
  return bytes;
}

class Diff : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("BEFORE", "", text_into(before_), "A source", Need::kRequired);
    arguments.option("AFTER", "", text_into(source_.source), "A later source", Need::kRequired);
    source_.declare_options(arguments);
    source_.declare_pid(arguments);
    source_.declare_capture(arguments);
    arguments.flag("--summary", summary_, "Give only the totals for each mapping");
    declare_json(arguments, json_);
  }

  int failure_status() const override { return 2; }

  int run() override {
    source_.options.copy = true;
    const Snapshot before = source_.open(before_);
    const Snapshot after = source_.open();
    print_warnings(before.warnings());
    if (after.warnings() != before.warnings()) print_warnings(after.warnings());
    const std::vector<MappingChange> changes = diff(before, after, source_.pid, progress_bar());
    hide_progress();
    uint64_t total = 0;
    for (const MappingChange& change : changes) total += changed_bytes(change);
    if (json_) {
      print_as_json(changes, total);
    } else if (!changes.empty()) {
      for (const MappingChange& change : changes) print_change(change);
      print_line("{} changed in {} mappings", human_size(total), changes.size());
    }
    return changes.empty() ? 0 : 1;
  }

 private:
  void print_as_json(const std::vector<MappingChange>& changes, uint64_t total) const {
    Json mappings = Json::array();
    for (const MappingChange& change : changes) {
      Json& json =
          mappings.emplace_back(Json{{"change", what_happened(change)},
                                     {"before", change.before ? to_json(*change.before) : Json()},
                                     {"after", change.after ? to_json(*change.after) : Json()},
                                     {"changed_bytes", changed_bytes(change)},
                                     {"unknown_bytes", change.unknown_bytes}});
      if (summary_) continue;
      Json& ranges = json["ranges"] = Json::array();
      for (const Range& range : change.changed) ranges.push_back(to_json(range));
    }
    print_json({{"changed_bytes", total}, {"mappings", mappings}});
  }

  void print_change(const MappingChange& change) const {
    const Mapping& mapping = change.after ? *change.after : *change.before;
    std::string detail = human_size(mapping.range.size());
    if (change.before && change.before->range.size() != mapping.range.size())
      detail = human_size(change.before->range.size()) + " -> " + detail;
    if (change.before && permissions(*change.before) != permissions(mapping))
      detail += ", was " + permissions(*change.before);
    if (!change.changed.empty())
      detail += fmt::format(", {} changed", human_size(changed_bytes(change)));
    if (change.unknown_bytes > 0)
      detail += fmt::format(", {} missing on one side", human_size(change.unknown_bytes));
    print_line("{:<7} {}-{} {} {}: {}", what_happened(change), hex(mapping.range.start),
               hex(mapping.range.end), permissions(mapping), label(mapping), detail);
    if (summary_) return;
    for (const Range& range : change.changed)
      print_line("        {:#x}-{:#x}", range.start.value(), range.end.value());
  }

  SourceArguments source_;
  std::string before_;
  bool summary_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_diff() { return std::make_unique<Diff>(); }

}  // namespace memimg::cli
