#include "criu-mem/criu/criu_arguments.h"

namespace memimg {

CriuRun::Setup setup_for_dump(int pid, const std::string& directory, int page_socket,
                              std::chrono::milliseconds timeout) {
  const auto seconds = std::chrono::ceil<std::chrono::seconds>(timeout).count();
  return {{"dump", "-t", std::to_string(pid), "-D", directory, "--leave-running", "--timeout",
           std::to_string(seconds), "--page-server", "--ps-socket", std::to_string(page_socket)},
          page_socket,
          /*own_group=*/true};
}

CriuRun::Setup setup_for_restore(const std::string& directory, const std::string& pid_file,
                                 bool is_lazy, const std::string& action_script) {
  std::vector<std::string> arguments{"restore", "-d", "-D", directory, "--pidfile", pid_file};
  if (is_lazy) arguments.emplace_back("--lazy-pages");
  if (!action_script.empty()) arguments.insert(arguments.end(), {"--action-script", action_script});
  return {arguments};
}

}  // namespace memimg
