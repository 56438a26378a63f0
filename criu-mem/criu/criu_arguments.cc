#include "criu-mem/criu/criu_arguments.h"

#include "images/util/text.h"

namespace memimg {
namespace {

// The last value of the option that has these names.
std::optional<std::string> value_in(const CriuCommand& command,
                                    std::initializer_list<std::string> names) {
  std::optional<std::string> value;
  const std::vector<std::string>& words = command.arguments;
  for (size_t i = 0; i < words.size(); ++i) {
    for (const std::string& name : names) {
      if (words[i] == name) {
        if (i + 1 < words.size()) value = words[i + 1];
      } else if (const auto joined = between(words[i], name.size() == 2 ? name : name + "=", "")) {
        value = *joined;
      }
    }
  }
  return value;
}

}  // namespace

CriuRun::Setup setup_for_dump(int pid, const std::string& directory, int page_socket,
                              std::chrono::milliseconds timeout) {
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(timeout).count();
  return {{"dump", "-t", std::to_string(pid), "-D", directory, "--leave-running", "--timeout",
           std::to_string(seconds), "--page-server", "--ps-socket", std::to_string(page_socket)},
          page_socket,
          /*own_group=*/true};
}

CriuRun::Setup setup_for_restore(const CriuCommand& command, const std::string& directory,
                                 const std::string& pid_file, bool is_lazy,
                                 const std::string& action_script) {
  std::vector<std::string> arguments{"restore", "-d", "-D", directory, "--pidfile", pid_file};
  if (is_lazy) arguments.emplace_back("--lazy-pages");
  if (!action_script.empty()) arguments.insert(arguments.end(), {"--action-script", action_script});
  // A sibling of CRIU's is meant to be the caller's child, and would be the reaper's.
  const bool makes_sibling = std::ranges::any_of(command.arguments, [](const std::string& word) {
    return word == "-S" || word == "--restore-sibling";
  });
  return {.arguments = arguments, .has_reaper = !makes_sibling};
}

std::optional<std::string> work_directory_in(const CriuCommand& command) {
  return value_in(command, {"-W", "--work-dir"});
}

std::optional<std::string> pid_file_in(const CriuCommand& command) {
  return value_in(command, {"--pidfile"});
}

}  // namespace memimg
