// Results go to stdout, messages to stderr.
#pragma once

#include <fmt/core.h>
#include <nlohmann/json_fwd.hpp>

#include <string>
#include <string_view>

#include <memimg/snapshot.h>

#include "wording.h"

namespace memimg::cli {

using Json = nlohmann::ordered_json;

// The reader of our output has gone, as `head` does when it has enough.
struct OutputClosed {};

void write_output(std::string_view bytes);
void flush_output();

template <typename... Args>
void print_line(fmt::format_string<Args...> format, Args&&... args) {
  write_output(fmt::format(format, std::forward<Args>(args)...) + '\n');
}
// On one line. Bytes that are not UTF-8 become U+FFFD.
void print_json(const Json& value);

// Reads `range` a little at a time.
void for_each_piece(const Memory& memory, Range range,
                    const std::function<void(Address, std::string_view)>& visit);

// These reword and escape the text themselves.
void print_message(std::string_view text);
void print_warnings(const std::vector<std::string>& warnings);

// Safe for a terminal: control characters and bytes that are not UTF-8 become \xNN.
std::string escaped(std::string_view untrusted);
// The name that escaped() printed so.
std::string unescaped(std::string_view text);
// One character for each byte, with a dot for all but printable ASCII.
std::string printable(std::string_view bytes);
std::string hex_digits(std::string_view bytes);

std::string hex(Address address);
// How many hexadecimal digits to print of the addresses from `first` to `last`, with no 0x, so that
// parse_number() takes none of them for decimal.
int address_digits(Address first, Address last);
std::string human_size(uint64_t bytes);
std::string permissions(const Mapping& mapping);
// Its name, or else its kind.
std::string label(const Mapping& mapping);
std::string signal_name(int signal);
std::string utc_text(std::chrono::system_clock::time_point time);
double milliseconds(std::chrono::nanoseconds duration);

// Addresses are strings, because many JSON readers round large numbers.
Json to_json(Range range);
Json to_json(const Mapping& mapping);
Json to_json(const std::vector<SystemFact>& facts);

}  // namespace memimg::cli
