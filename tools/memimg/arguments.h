// Declaring a command's arguments. CLI11 stays behind this header, as it is slow to compile.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include <memimg/address.h>

// NOLINTNEXTLINE(readability-identifier-naming): the name is CLI11's.
namespace CLI {
class App;
}

namespace memimg::cli {

// The command line is wrong: exit status 2.
class UsageError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

class Arguments {
 public:
  // Takes the text of a value. It throws UsageError to refuse it.
  using Setter = std::function<void(const std::string&)>;
  enum class Need { kOptional, kRequired };

  explicit Arguments(CLI::App& app) : app_(app) {}

  void flag(const std::string& names, bool& out, const std::string& help);
  // As --name or --name=VALUE; the first form passes `implied`. One of `words`, in any letter case,
  // may also follow a space.
  void flag_with_value(const std::string& name, const std::string& implied, const Setter& set,
                       const std::string& help, const std::vector<std::string>& words = {});
  // A name without dashes makes it positional. It may be given once.
  void option(const std::string& names, const std::string& value_name, const Setter& set,
              const std::string& help, Need need = Need::kOptional);
  void repeated(const std::string& names, const std::string& value_name,
                std::vector<std::string>& out, const std::string& help);
  void repeated(const std::string& names, const std::string& value_name, const Setter& set,
                const std::string& help);

  // Calls the setters, once it is known that `words` fit. Throws what CLI11 or a setter does.
  void parse(const std::vector<std::string>& words);

 private:
  // The same with one word for each value that was typed as two.
  std::vector<std::string> joined(const std::vector<std::string>& words) const;
  void match(std::vector<std::string> words);
  Setter deferred(const std::string& names, const Setter& set);

  CLI::App& app_;
  std::map<std::string, std::vector<std::string>> words_after_;  // By the flag.
  std::vector<std::function<void()>> due_;
};

// Each of these takes what memimg prints.

// Decimal, or hexadecimal: after 0x or, as in a column of addresses, with eight digits or more that
// have a letter or begin with 0.
uint64_t parse_number(const std::string& text);
// START-END or START+LENGTH. It is not empty.
Range parse_address_range(const std::string& text);
// A number, then optionally a unit from K to E. With a unit it may have a fraction.
uint64_t parse_size(const std::string& text);
// Decimal numbers, each with a unit from ns to d, such as 1m30s. One alone is seconds.
std::chrono::nanoseconds parse_duration(const std::string& text);
// The same, above 0.
std::chrono::milliseconds parse_timeout(const std::string& text);
// Also as /proc/PID.
int parse_pid(const std::string& text);
uint64_t parse_count(const std::string& text);

// Without space around it, and in lower case: the form in which names are compared.
std::string folded(const std::string& text);

// Setters.
Arguments::Setter text_into(std::string& out);
template <typename T, typename Parse>
Arguments::Setter parsed_into(T& out, Parse parse) {
  return [&out, parse](const std::string& text) { out = parse(text); };
}

class Command {
 public:
  Command() = default;
  Command(const Command&) = delete;
  Command& operator=(const Command&) = delete;
  virtual ~Command() = default;

  virtual void declare(Arguments& arguments) = 0;
  // Returns the exit status.
  virtual int run() = 0;
  // What follows "--", for a command that passes it on. For the others it is just positional.
  virtual std::vector<std::string>* trailing_arguments() { return nullptr; }
  // grep and diff use 1 for an answer, as their namesakes do.
  virtual int failure_status() const { return 1; }
};

struct CommandEntry {
  std::string name;
  std::string summary;
  std::unique_ptr<Command> command;
};

// Null if it has printed the help or the version.
Command* parse_command_line(int argc, char** argv, const std::vector<CommandEntry>& commands);

}  // namespace memimg::cli
