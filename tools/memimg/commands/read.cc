#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

void print_hex_dump(Address address, std::string_view bytes) {
  constexpr size_t kPerLine = 16;
  for (size_t at = 0; at < bytes.size(); at += kPerLine) {
    const std::string_view line = bytes.substr(at, kPerLine);
    std::string digits;
    for (size_t i = 0; i < line.size(); ++i)
      (digits += i == kPerLine / 2 ? "  " : " ") += hex_digits(line.substr(i, 1));
    print_line("{:012x} {:<49}  |{}|", (address + at).value(), digits, printable(line));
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
    arguments.option("ADDRESS", "", parsed_into(address_, parse_number),
                     "Where to start, such as 0x7f00dead0000", Need::kRequired);
    arguments.option("LENGTH", "", parsed_into(length_, parse_size),
                     "How many bytes, such as 64 or 4K", Need::kRequired);
    source_.declare_pid(arguments);
    arguments.flag("--all", source_.options.capture.all,
                   "Of a running process, read MADV_DONTDUMP ranges too");
    arguments.flag("--raw", raw_, "Print the bytes themselves");
    declare_json(arguments, json_);
  }

  int run() override {
    if (raw_ && json_) throw UsageError("give --raw or --json, not both");
    if (length_ > UINT64_MAX - address_) throw UsageError("the range runs past the top of memory");
    const Range range = Range::of(Address(address_), length_);
    source_.options.copy_only = range;
    const Snapshot snapshot = source_.open();
    const Memory memory = snapshot.memory(source_.pid);
    print_warnings(snapshot.warnings(source_.pid, range));
    refuse_gaps(memory, range);
    // Written piece by piece, as it may be larger than our memory.
    if (json_)
      write_output(
          fmt::format(R"({{"address":"{}","length":{},"hex":")", hex(range.start), length_));
    for_each_piece(memory, range, [&](Address address, std::string_view bytes) {
      raw_    ? write_output(bytes)
      : json_ ? write_output(hex_digits(bytes))
              : print_hex_dump(address, bytes);
    });
    if (json_) write_output("\"}\n");
    return 0;
  }

 private:
  SourceArguments source_;
  uint64_t address_ = 0;
  uint64_t length_ = 0;
  bool raw_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_read() { return std::make_unique<Read>(); }

}  // namespace memimg::cli
