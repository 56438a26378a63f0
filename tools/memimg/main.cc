#include <sys/resource.h>

#include <csignal>

#include "commands.h"
#include "interruption.h"
#include "output.h"

namespace memimg::cli {
namespace {

constexpr int kUsageStatus = 2;

// A tree takes a few descriptors for each process.
void raise_descriptor_limit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

// Now that all is cleaned up, so that a shell sees what ended us.
int die_of(int signal) {
  std::signal(signal, SIG_DFL);
  std::raise(signal);
  return 1;
}

int run(int argc, char** argv) {
  int failure_status = 1;
  try {
    const std::vector<CommandEntry> commands = all_commands();
    Command* const command = parse_command_line(argc, argv, commands);
    if (command == nullptr) return 0;
    failure_status = command->failure_status();
    catch_signals();
    raise_descriptor_limit();
    const int status = command->run();
    flush_output();
    return status;
  } catch (const UsageError& error) {
    print_message(error.what());
    return kUsageStatus;
  } catch (const OutputClosed&) {
    return die_of(SIGPIPE);
  } catch (const std::bad_alloc&) {
    print_message("out of memory");
  } catch (const std::exception& error) {
    print_message(error.what());
  }
  return stop_signal() != 0 ? die_of(stop_signal()) : failure_status;
}

}  // namespace
}  // namespace memimg::cli

int main(int argc, char** argv) { return memimg::cli::run(argc, argv); }
