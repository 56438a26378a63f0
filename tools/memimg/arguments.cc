#include "arguments.h"

#include <CLI/CLI.hpp>
#include <fmt/core.h>

#include <charconv>

#include <memimg/host.h>

namespace memimg::cli {
namespace {

Arguments::Setter naming_the_option(const std::string& names, const Arguments::Setter& set) {
  return [name = names.substr(0, names.find(',')), set](const std::string& text) {
    try {
      set(text);
    } catch (const UsageError& error) {
      throw UsageError(fmt::format("{}: {}", name, error.what()));
    }
  };
}

std::string trimmed(const std::string& text) {
  const size_t first = text.find_first_not_of(" \t\r\n");
  return first == std::string::npos
             ? ""
             : text.substr(first, text.find_last_not_of(" \t\r\n") + 1 - first);
}

std::string lower_case(std::string text) {
  for (char& letter : text)
    letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  return text;
}

// The number that `text` begins with, and the rest in lower case.
std::optional<std::pair<uint64_t, std::string>> split_number(const std::string& text) {
  const std::string plain = lower_case(trimmed(text));
  const bool hex = plain.starts_with("0x");
  uint64_t value = 0;
  const auto [end, error] =
      std::from_chars(&plain[hex ? 2 : 0], plain.data() + plain.size(), value, hex ? 16 : 10);
  if (error != std::errc()) return std::nullopt;
  return std::pair(value, trimmed(end));
}

}  // namespace

void Arguments::flag(const std::string& names, bool& out, const std::string& help) {
  app_.add_flag(names, out, help)->disable_flag_override();
}

void Arguments::flag_with_value(const std::string& name, const std::string& implied,
                                const Setter& set, const std::string& help) {
  app_.add_flag(fmt::format("{}{{{}}}", name, implied), help)->each(naming_the_option(name, set));
}

void Arguments::option(const std::string& names, const std::string& value_name, const Setter& set,
                       const std::string& help, Need need) {
  app_.add_option_function<std::string>(names, naming_the_option(names, set), help)
      ->type_name(value_name)
      ->required(need == Need::kRequired);
}

void Arguments::repeated(const std::string& names, const std::string& value_name,
                         std::vector<std::string>& out, const std::string& help) {
  app_.add_option(names, help)
      ->type_name(value_name)
      ->expected(1)
      ->take_all()
      ->each([&out](const std::string& value) { out.push_back(value); });
}

uint64_t parse_number(const std::string& text) {
  const auto parts = split_number(text);
  if (!parts || !parts->second.empty()) {
    throw UsageError(
        fmt::format("'{}' is not a 64-bit number; hexadecimal needs 0x in front", text));
  }
  return parts->first;
}

uint64_t parse_size(const std::string& text) {
  if (const auto parts = split_number(text)) {
    const auto& [value, unit] = *parts;
    if (unit.empty() || unit == "b") return value;
    const size_t power = std::string_view("kmgt").find(unit[0]);
    const std::string rest = unit.substr(1);
    if (power != std::string_view::npos && (rest.empty() || rest == "b" || rest == "ib") &&
        value <= UINT64_MAX >> (10 * (power + 1))) {
      return value << (10 * (power + 1));
    }
  }
  throw UsageError(
      fmt::format("'{}' is not a size; write a whole number, such as 4096, 0x1000 or 4K", text));
}

std::chrono::nanoseconds parse_duration(const std::string& text) {
  static const std::map<std::string, double> kSeconds{{"", 1},   {"ms", 1e-3}, {"s", 1},
                                                      {"m", 60}, {"min", 60},  {"h", 3600}};
  constexpr double kLongest = 1e8;
  const std::string plain = lower_case(trimmed(text));
  double value = 0;
  const auto [end, error] =
      std::from_chars(plain.data(), plain.data() + plain.size(), value, std::chars_format::fixed);
  const auto unit = kSeconds.find(trimmed(end));
  if (error != std::errc() || unit == kSeconds.end() ||
      !(value >= 0 && value * unit->second < kLongest)) {
    throw UsageError(
        fmt::format("'{}' is not a duration; write it as 500ms, 1.5s, 10m or 1h", text));
  }
  return std::chrono::duration_cast<std::chrono::nanoseconds>(
      std::chrono::duration<double>(value * unit->second));
}

int parse_pid(const std::string& text) {
  const auto parts = split_number(text);
  if (!parts || !parts->second.empty() || parts->first == 0 || parts->first > INT32_MAX) {
    throw UsageError(fmt::format("'{}' is not a process id", text));
  }
  return static_cast<int>(parts->first);
}

uint64_t parse_count(const std::string& text) {
  const uint64_t count = parse_number(text);
  if (count == 0) throw UsageError("it must be at least 1");
  return count;
}

Arguments::Setter text_into(std::string& out) {
  return [&out](const std::string& text) {
    // Usually a shell variable that was never set.
    if (text.empty()) throw UsageError("it is empty");
    out = text;
  };
}

Command* parse_command_line(int argc, char** argv, const std::vector<CommandEntry>& commands) {
  CLI::App app("Checkpoint a process's memory, and open any checkpoint in gdb.", "memimg");
  app.set_version_flag("--version", fmt::format("memimg {}", version()));
  app.footer(
      "SOURCE is a checkpoint directory (memimg's or CRIU's), a container checkpoint archive,\n"
      "an ELF core, or the pid of a running process. See `memimg COMMAND --help`.");
  if (argc < 2) throw UsageError("a command is needed; see `memimg --help`");
  const std::string name = argv[1];
  const auto chosen = std::ranges::find(commands, name, &CommandEntry::name);
  if (chosen == commands.end() && !name.starts_with('-') && name != "help") {
    throw UsageError(fmt::format("there is no command '{}'; see `memimg --help`", name));
  }

  // The command gets a parser of its own, so that an argument may be spelled like another command.
  std::optional<CLI::App> own;
  if (chosen == commands.end()) {
    for (const CommandEntry& entry : commands)
      app.add_subcommand(entry.name, entry.summary)->group("Commands");
  } else {
    Arguments arguments(own.emplace(chosen->summary, "memimg " + name));
    chosen->command->declare(arguments);
    char** const separator = std::find(argv, argv + argc, std::string_view("--"));
    if (auto* trailing = chosen->command->trailing_arguments();
        trailing != nullptr && separator != argv + argc) {
      trailing->assign(separator + 1, argv + argc);
      argc = static_cast<int>(separator - argv);
    }
  }
  CLI::App& parser = own ? *own : app;
  try {
    if (name == "help") throw CLI::CallForHelp();
    own ? parser.parse(argc - 1, argv + 1) : parser.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0)
      throw UsageError(fmt::format("{}; see `{} --help`", error.what(), parser.get_name()));
    parser.exit(error);
    return nullptr;
  }
  if (!own) throw UsageError("the command comes first; see `memimg --help`");
  return chosen->command.get();
}

}  // namespace memimg::cli
