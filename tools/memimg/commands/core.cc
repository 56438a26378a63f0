#include <nlohmann/json.hpp>

#include <filesystem>

#include "arguments.h"
#include "interruption.h"
#include "output_arguments.h"

namespace memimg::cli {
namespace {

// The kernel prints the mask in bare hexadecimal, and reads bare digits as decimal.
uint32_t parse_filter(const std::string& text) {
  constexpr uint64_t kAllBits = 0x1ff;
  constexpr size_t kDigitsInProc = 8;
  const bool prefixed = text.starts_with("0x") || text.starts_with("0X");
  if (!prefixed && text.size() > 1 && text.size() != kDigitsInProc &&
      text.find_first_not_of("0123456789") == std::string::npos) {
    throw UsageError(fmt::format(
        "'{0}' could be decimal or hexadecimal; write it as 0x{0}, or convert it", text));
  }
  if (!prefixed && text.find_first_not_of("0123456789abcdefABCDEF") != std::string::npos)
    throw UsageError(fmt::format("'{}' is not a mask, such as 0x33", text));
  const uint64_t mask = parse_number(prefixed ? text : "0x" + text);
  if (mask > kAllBits) throw UsageError("it has nine bits, so at most 0x1ff");
  return mask;
}

std::vector<std::string> describe_gaps(const std::vector<Extent>& missing, bool list_all) {
  constexpr size_t kShown = 5;
  std::vector<std::string> lines;
  for (const Extent& extent : missing) {
    if (!list_all && lines.size() == kShown) {
      lines.push_back(
          fmt::format("and {} more ranges; --json lists them", missing.size() - kShown));
      break;
    }
    lines.push_back(fmt::format("{}-{} is not in the core: {}", hex(extent.range.start),
                                hex(extent.range.end), describe(extent.reason)));
  }
  return lines;
}

class Core : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    output_.declare(arguments, "Where to write: - is stdout; .zst, .lz4 and .gz compress");
    source_.declare_pid(arguments);
    source_.declare_capture(arguments);
    arguments.option("--filter", "MASK", parsed_into(options_.filter, parse_filter),
                     "As coredump_filter (default: the process's own)");
    arguments.flag("--salvage", source_.options.salvage,
                   "Export what is intact, and list what is not");
    slim_.declare(arguments);
  }

  int run() override {
    output_.check(source_);
    options_.pid = source_.pid;
    options_.all = source_.options.capture.all;
    options_.salvage = source_.options.salvage;
    options_.compression = compression_for(output_.name());
    options_.resume = true;
    options_.progress = progress_bar();

    // A running process must not wait for a slow reader or a compressor.
    std::error_code ignored;
    const bool is_stream =
        output_.is_stdout() || std::filesystem::is_other(output_.name(), ignored);
    source_.options.copy =
        !slim_.wanted() && (is_stream || options_.compression != Compression::kNone);
    if (slim_.wanted()) source_.options.capture.live = false;  // It reads too little to gain.
    if (!is_stream)
      source_.options.scratch_directory = std::filesystem::absolute(output_.name()).parent_path();

    const Snapshot snapshot = slim_.apply(source_.open());
    show(snapshot,
         output_.write_with([&](const auto& to) { return write_core(snapshot, to, options_); }));
    return 0;
  }

 private:
  void show(const Snapshot& snapshot, const CoreResult& result) const {
    hide_progress();
    print_warnings(snapshot.warnings());
    print_warnings(describe_gaps(result.missing, options_.salvage));
    if (!output_.wants_json()) return;
    Json missing = Json::array();
    for (const Extent& extent : result.missing)
      missing.emplace_back(to_json(extent.range))["reason"] = name(extent.reason);
    print_json({{"output", output_.name()},
                {"size", result.size},
                {"segments", result.segments},
                {"missing", missing},
                {"partial", result.partial},
                {"warnings", in_our_words(snapshot.warnings())}});
  }

  SourceArguments source_;
  SlimArguments slim_;
  CoreOptions options_;
  OutputArguments output_{"a core", OutputArguments::Form::kBinary};
};

}  // namespace

std::unique_ptr<Command> make_core() { return std::make_unique<Core>(); }

}  // namespace memimg::cli
