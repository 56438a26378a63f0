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

// What --mapping means, if it is a label as we print it, or a kind in another letter case.
std::string as_known_to(const Process& process, const std::string& typed) {
  for (const std::string& text : {typed, unescaped(typed)}) {
    for (const Mapping& mapping : process.mappings) {
      if (mapping.name.find(text) != std::string::npos) return text;
    }
  }
  for (const Mapping& mapping : process.mappings) {
    if (folded(typed) == name(mapping.kind)) return folded(typed);
    if (folded(typed) == folded(label(mapping)))
      return mapping.name.empty() ? std::string(name(mapping.kind)) : mapping.name;
  }
  return typed;
}

// One byte for each unit of UTF-16, which is a zero unless the unit fits.
std::string narrowed(std::string_view units, std::endian order) {
  const size_t high = order == std::endian::big ? 0 : 1;
  std::string bytes;
  for (; units.size() >= 2; units.remove_prefix(2))
    bytes += units[high] == 0 ? units[1 - high] : '\0';
  return bytes;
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
    arguments.flag("-i,--ignore-case", options_.ignore_case, "Letters match in either case");
    arguments.flag("--utf16,--utf-16", utf16_,
                   "Find the text in UTF-16, as Java and JavaScript keep some strings");
    arguments.flag("--latin1", latin1_, "Find it in Latin-1, as they keep the others");
    arguments.option("--range", "START-END", parsed_into(options_.range, parse_address_range),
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
    if (std::ranges::count(std::array{hex_, pointer_, utf16_, latin1_}, true) > 1)
      throw UsageError("give only one of --hex, --pointer, --utf16 and --latin1");
    if (options_.ignore_case && (hex_ || pointer_)) throw UsageError("-i is only for text");
    options_.encoding = utf16_    ? Encoding::kUtf16
                        : latin1_ ? Encoding::kLatin1
                                  : Encoding::kAsGiven;
    if (utf16_) context_ += context_ % 2;
    if (context_ > kMostContext) throw UsageError("--context is at most 1M");
    if (hex_) pattern_ = parse_hex_bytes(pattern_);
    const uint64_t pointer = pointer_ ? parse_number(pattern_) : 0;
    source_.options.copy = true;
    const Snapshot snapshot = source_.open();
    const Process& process = snapshot.process(source_.pid);
    const Memory memory = snapshot.memory(source_.pid);
    print_warnings(snapshot.warnings());
    if (pointer_) {
      options_.alignment = process.architecture.word_size;
      if (options_.alignment == 4 && pointer > UINT32_MAX)
        throw UsageError("the process's pointers have 32 bits");
      pattern_.assign(reinterpret_cast<const char*>(&pointer), options_.alignment);
      if (process.architecture.byte_order == std::endian::big) std::ranges::reverse(pattern_);
    }
    options_.mapping = as_known_to(process, options_.mapping);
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

  size_t match_size() const {
    if (options_.encoding == Encoding::kAsGiven) return pattern_.size();
    // In UTF-8, a byte from 0x80 continues a letter, and one from 0xf0 begins a pair of UTF-16.
    size_t units = 0;
    for (const unsigned char byte : pattern_)
      units += byte >= 0xf0 ? 2 : (byte & 0xc0) != 0x80 ? 1 : 0;
    return utf16_ ? 2 * units : units;
  }

  // As much of the context as can be read.
  Range context_around(const Memory& memory, Address match) const {
    const Range wanted{match - std::min(context_, match.value()), match + match_size() + context_};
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
      print_line(
          "{} {}+{:#x} {}", hex(address), label(mapping),
          address - mapping.range.start + mapping.offset,
          hex_ || pointer_
              ? hex_digits(bytes)
              : printable(utf16_ ? narrowed(bytes, process.architecture.byte_order) : bytes));
    }
  }

  SourceArguments source_;
  SearchOptions options_;
  std::string pattern_;
  uint64_t context_ = 16;
  uint64_t limit_ = UINT64_MAX;
  bool hex_ = false;
  bool pointer_ = false;
  bool utf16_ = false;
  bool latin1_ = false;
  bool count_only_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_grep() { return std::make_unique<Grep>(); }

}  // namespace memimg::cli
