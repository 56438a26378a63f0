#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

void print_hex_dump(Address address, int address_width, std::string_view bytes) {
  constexpr size_t kPerLine = 16;
  for (size_t at = 0; at < bytes.size(); at += kPerLine) {
    const std::string_view line = bytes.substr(at, kPerLine);
    std::string digits;
    for (size_t i = 0; i < line.size(); ++i)
      (digits += i == kPerLine / 2 ? "  " : " ") += hex_digits(line.substr(i, 1));
    print_line("{:0{}x} {:<49}  |{}|", (address + at).value(), address_width, digits,
               printable(line));
  }
}

// So that a gap is an error before any output, not after half of it.
void refuse_gaps(const Memory& memory, Range range) {
  Address next = range.start;
  for (const Extent& extent : memory.extents(range)) {
    if (extent.range.start != next) break;
    if (extent.kind == ExtentKind::kMissing) break;
    next = extent.range.end;
  }
  std::byte unreadable{};
  if (next < range.end) memory.read(next, {&unreadable, 1});
}

class Read : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    span_.declare(arguments);
    source_.declare_pid(arguments);
    arguments.flag("--all", source_.options.capture.all,
                   "Of a running process, read MADV_DONTDUMP ranges too");
    arguments.flag("--raw", raw_, "Print the bytes themselves");
    declare_json(arguments, json_);
  }

  int run() override {
    if (raw_ && json_) throw UsageError("give --raw or --json, not both");
    const Range range = span_.range();
    source_.options.copy_only = range;
    const Snapshot snapshot = source_.open();
    const Memory memory = snapshot.memory(source_.pid);
    print_warnings(snapshot.warnings(source_.pid, range));
    refuse_gaps(memory, range);
    // Written piece by piece, as it may be larger than our memory.
    if (json_)
      write_output(
          fmt::format(R"({{"address":"{}","length":{},"hex":")", hex(range.start), range.size()));
    for_each_piece(memory, range, [&](Address address, std::string_view bytes) {
      raw_    ? write_output(bytes)
      : json_ ? write_output(hex_digits(bytes))
              : print_hex_dump(address, address_digits(range.start, range.end), bytes);
    });
    if (json_) write_output("\"}\n");
    return 0;
  }

 private:
  SourceArguments source_;
  SpanArguments span_;
  bool raw_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_read() { return std::make_unique<Read>(); }

}  // namespace memimg::cli
