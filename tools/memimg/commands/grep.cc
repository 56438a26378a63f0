#include <nlohmann/json.hpp>

#include <map>

#include <memimg/analysis.h>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

std::string parse_hex_bytes(const std::string& text) {
  std::string digits;
  for (size_t at = 0; at < text.size(); ++at) {
    if (digits.size() % 2 == 0 &&
        (text.compare(at, 2, "0x") == 0 || text.compare(at, 2, "\\x") == 0)) {
      ++at;
    } else if (digits.size() % 2 != 0 ||
               std::string_view(" \t\r\n:,").find(text[at]) == std::string_view::npos) {
      digits += text[at];
    }
  }
  if (digits.empty() || digits.size() % 2 != 0 ||
      digits.find_first_not_of("0123456789abcdefABCDEF") != std::string::npos) {
    throw UsageError(fmt::format("'{}' is not bytes in hexadecimal, such as 'de ad be ef'", text));
  }
  std::string bytes;
  for (size_t at = 0; at < digits.size(); at += 2)
    bytes += static_cast<char>(parse_number("0x" + digits.substr(at, 2)));
  return bytes;
}

Range parse_range(const std::string& text) {
  const size_t separator = text.find_first_of("-+");
  if (separator == std::string::npos) throw UsageError("write it as START-END or START+LENGTH");
  const Address start(parse_number(text.substr(0, separator)));
  const std::string rest = text.substr(separator + 1);
  const Range range = text[separator] == '+' ? Range::of(start, parse_size(rest))
                                             : Range{start, Address(parse_number(rest))};
  if (range.empty()) throw UsageError("it is empty");
  return range;
}

class Grep : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("PATTERN", "", text_into(pattern_), "Literal text, unless --hex or --pointer",
                     Need::kRequired);
    source_.declare(arguments);
    source_.declare_pid(arguments);
    source_.declare_capture(arguments);
    arguments.flag("-x,--hex", hex_, "The pattern is bytes in hexadecimal");
    arguments.flag("--pointer", pointer_, "The pattern is an address; find aligned pointers to it");
    arguments.option("--range", "START-END", parsed_into(options_.range, parse_range),
                     "Search only here; also START+LENGTH");
    arguments.option("--mapping", "NAME", text_into(options_.mapping),
                     "Search only mappings with this in their name, or of this kind");
    arguments.option("-C,--context", "SIZE", parsed_into(context_, parse_size),
                     "Bytes to show on each side (default 16)");
    arguments.option("-m,--max-count", "N", parsed_into(limit_, parse_count),
                     "Stop after this many matches");
    arguments.flag("-c,--count", count_only_, "Print only the number of matches");
    arguments.flag("--json", json_, "Print a JSON object for each match");
  }

  int failure_status() const override { return 2; }

  int run() override {
    constexpr uint64_t kMostContext = 1 << 20;
    if (hex_ && pointer_) throw UsageError("give --hex or --pointer, not both");
    if (context_ > kMostContext) throw UsageError("--context is at most 1M");
    if (hex_) pattern_ = parse_hex_bytes(pattern_);
    const uint64_t pointer = pointer_ ? parse_number(pattern_) : 0;
    source_.options.copy = true;
    const Snapshot snapshot = source_.open();
    const Process& process = snapshot.process(source_.pid);
    const Memory memory = snapshot.memory(source_.pid);
    print_warnings(snapshot.warnings());
    if (pointer_) {
      options_.alignment = word_size(process.machine);
      if (options_.alignment == 4 && pointer > UINT32_MAX)
        throw UsageError("the process's pointers have 32 bits");
      pattern_.assign(reinterpret_cast<const char*>(&pointer), options_.alignment);
    }
    options_.pid = source_.pid;
    options_.progress = silent_progress();
    uint64_t count = 0;
    const std::vector<Extent> skipped = search(snapshot, pattern_, options_, [&](Address address) {
      if (!count_only_) print_match(process, memory, address);
      return ++count < limit_;
    });
    warn_of(skipped);
    if (count_only_) json_ ? print_json({{"count", count}}) : print_line("{}", count);
    return count > 0 ? 0 : 1;
  }

 private:
  static void warn_of(const std::vector<Extent>& skipped) {
    std::map<MissingReason, uint64_t> bytes;
    for (const Extent& extent : skipped) bytes[extent.reason] += extent.range.size();
    for (const auto& [reason, size] : bytes)
      print_warnings({fmt::format("{} was not searched: {}", human_size(size), describe(reason))});
  }

  // As much of the context as can be read.
  Range context_around(const Memory& memory, Address match) const {
    const Range wanted{match - std::min(context_, match.value()),
                       match + pattern_.size() + context_};
    Range readable{};
    for (const Extent& extent : memory.extents(wanted)) {
      if (extent.kind == ExtentKind::kMissing) continue;
      if (extent.range.start != readable.end && readable.contains(match)) break;
      readable = {extent.range.start == readable.end ? readable.start : extent.range.start,
                  extent.range.end};
    }
    return readable;
  }

  void print_match(const Process& process, const Memory& memory, Address address) const {
    const Mapping& mapping = *process.mapping_at(address);
    const Range shown = context_around(memory, address);
    std::string bytes(shown.size(), '\0');
    memory.read(shown.start, std::as_writable_bytes(std::span(bytes)));
    if (json_) {
      print_json({{"address", hex(address)},
                  {"mapping", to_json(mapping)},
                  {"context_address", hex(shown.start)},
                  {"context_hex", hex_digits(bytes)}});
    } else {
      print_line("{} {}+{:#x} {}", hex(address), label(mapping),
                 address - mapping.range.start + mapping.offset,
                 hex_ || pointer_ ? hex_digits(bytes) : printable(bytes));
    }
  }

  SourceArguments source_;
  SearchOptions options_;
  std::string pattern_;
  uint64_t context_ = 16;
  uint64_t limit_ = UINT64_MAX;
  bool hex_ = false;
  bool pointer_ = false;
  bool count_only_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_grep() { return std::make_unique<Grep>(); }

}  // namespace memimg::cli
