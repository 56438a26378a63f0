#include "arguments.h"

#include <CLI/CLI.hpp>
#include <fmt/core.h>

#include <array>

#include <memimg/host.h>

namespace memimg::cli {
namespace {

// Whether the two words are a size or a time as memimg prints one.
bool is_number_and_unit(const std::string& first, const std::string& second) {
  constexpr std::array kUnits{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB", "ms"};
  return !first.empty() && first.find_first_not_of("0123456789.") == std::string::npos &&
         std::ranges::count(kUnits, second) > 0;
}

}  // namespace

Arguments::Setter Arguments::deferred(const std::string& names, const Setter& set) {
  return [this, name = names.substr(0, names.find(',')), set](const std::string& text) {
    due_.emplace_back([name, set, text] {
      try {
        set(text);
      } catch (const UsageError& error) {
        throw UsageError(fmt::format("{}: {}", name, error.what()));
      }
    });
  };
}

void Arguments::flag(const std::string& names, bool& out, const std::string& help) {
  app_.add_flag(names, out, help)->disable_flag_override();
}

void Arguments::flag_with_value(const std::string& name, const std::string& implied,
                                const Setter& set, const std::string& help,
                                const std::vector<std::string>& words) {
  app_.add_flag(fmt::format("{}{{{}}}", name, implied), help)->each(deferred(name, set));
  words_after_[name] = words;
}

void Arguments::option(const std::string& names, const std::string& value_name, const Setter& set,
                       const std::string& help, Need need) {
  app_.add_option_function<std::string>(names, deferred(names, set), help)
      ->type_name(value_name)
      ->required(need == Need::kRequired);
}

void Arguments::repeated(const std::string& names, const std::string& value_name,
                         std::vector<std::string>& out, const std::string& help) {
  repeated(
      names, value_name, [&out](const std::string& value) { out.push_back(value); }, help);
}

void Arguments::repeated(const std::string& names, const std::string& value_name, const Setter& set,
                         const std::string& help) {
  app_.add_option(names, help)
      ->type_name(value_name)
      ->expected(1)
      ->take_all()
      ->each(deferred(names, set));
}

std::vector<std::string> Arguments::joined(const std::vector<std::string>& words) const {
  std::vector<std::string> result;
  for (const std::string& word : words) {
    const std::string before = result.empty() ? "" : result.back();
    const auto flag = words_after_.find(before);
    if (flag != words_after_.end() && std::ranges::count(flag->second, folded(word)) > 0) {
      result.back() += "=" + word;
    } else if (is_number_and_unit(before, word)) {
      result.back() += word;
    } else {
      result.push_back(word);
    }
  }
  return result;
}

void Arguments::match(std::vector<std::string> words) {
  due_.clear();
  std::ranges::reverse(words);  // As CLI11 takes them.
  app_.parse(words);
}

void Arguments::parse(const std::vector<std::string>& words) {
  try {
    match(joined(words));
  } catch (const CLI::RequiredError&) {
    // The second word may be an argument of its own, such as a source that is called zstd.
    match(words);
  }
  for (const std::function<void()>& set : due_) set();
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
      "SOURCE is a checkpoint directory (memimg's or CRIU's), an ELF core, an archive or\n"
      "container image of either, or the pid of a running process. See `memimg COMMAND --help`.");
  if (argc < 2) throw UsageError("a command is needed; see `memimg --help`");
  const std::string name = folded(argv[1]);
  const auto chosen = std::ranges::find(commands, name, &CommandEntry::name);
  if (chosen == commands.end() && !name.starts_with('-') && name != "help") {
    throw UsageError(fmt::format("there is no command '{}'; see `memimg --help`", argv[1]));
  }

  // The command gets a parser of its own, so that an argument may be spelled like another command.
  std::optional<CLI::App> own;
  std::optional<Arguments> arguments;
  if (chosen == commands.end()) {
    for (const CommandEntry& entry : commands)
      app.add_subcommand(entry.name, entry.summary)->group("Commands");
  } else {
    chosen->command->declare(arguments.emplace(own.emplace(chosen->summary, "memimg " + name)));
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
    arguments ? arguments->parse({argv + 2, argv + argc}) : parser.parse(argc, argv);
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
