#include <nlohmann/json.hpp>

#include <array>

#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

// Bytes of each ExtentKind, and why the first missing ones are.
struct Tally {
  Tally(const Memory& memory, const Mapping& mapping) {
    for (const Extent& extent : memory.extents(mapping.range)) {
      bytes.at(static_cast<size_t>(extent.kind)) += extent.range.size();
      if (extent.kind == ExtentKind::kMissing && !reason) reason = extent.reason;
    }
  }

  uint64_t operator[](ExtentKind kind) const { return bytes.at(static_cast<size_t>(kind)); }

  std::array<uint64_t, 4> bytes{};
  std::optional<MissingReason> reason;
};

class Maps : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    source_.declare_pid(arguments);
    declare_json(arguments, json_);
  }

  int run() override {
    source_.options.skim = true;
    const Snapshot snapshot = source_.open();
    snapshot.resume();
    const Process& process = snapshot.process(source_.pid);
    print_warnings(snapshot.warnings());
    json_ ? print_as_json(process, snapshot) : print_table(process, snapshot.memory(process.pid));
    return 0;
  }

 private:
  static void print_as_json(const Process& process, const Snapshot& snapshot) {
    const Memory memory = snapshot.memory(process.pid);
    Json mappings = Json::array();
    for (const Mapping& mapping : process.mappings) {
      const Tally tally(memory, mapping);
      mappings.emplace_back(cli::to_json(mapping))
          .update({{"dont_dump", mapping.has(Mapping::kDontDump)},
                   {"stored_bytes", tally[ExtentKind::kStored]},
                   {"zero_bytes", tally[ExtentKind::kZero]},
                   {"file_bytes", tally[ExtentKind::kInFile]},
                   {"missing_bytes", tally[ExtentKind::kMissing]},
                   {"missing_reason", tally.reason ? Json(name(*tally.reason)) : Json()}});
    }
    print_json({{"pid", process.pid},
                {"mappings", mappings},
                {"warnings", in_our_words(snapshot.warnings())}});
  }

  static void print_table(const Process& process, const Memory& memory) {
    const auto size = [](uint64_t bytes) { return bytes == 0 ? "-" : human_size(bytes); };
    int digits = address_digits({}, {});
    for (const Mapping& mapping : process.mappings) {
      for (const Address address : {mapping.range.start, mapping.range.end})
        digits = std::max(digits, address_digits(address, address));
    }
    print_line("{:<{}} perm {:>8} {:<9} {:>10} {:>10} {:>10}  name", "range", 2 * digits + 1,
               "offset", "kind", "size", "stored", "missing");
    for (const Mapping& mapping : process.mappings) {
      const Tally tally(memory, mapping);
      print_line(
          "{:0{}x}-{:0{}x} {} {:08x} {:<9} {:>10} {:>10} {:>10}  {}{}", mapping.range.start.value(),
          digits, mapping.range.end.value(), digits, permissions(mapping), mapping.offset,
          name(mapping.kind), size(mapping.range.size()), size(tally[ExtentKind::kStored]),
          size(tally[ExtentKind::kMissing]), escaped(mapping.name),
          tally.reason ? fmt::format(" [missing: {}]", in_our_words(describe(*tally.reason))) : "");
    }
  }

  SourceArguments source_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_maps() { return std::make_unique<Maps>(); }

}  // namespace memimg::cli
