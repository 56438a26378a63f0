// What we tell CRIU to do.
#pragma once

#include <chrono>

#include "criu-mem/criu/criu_run.h"

namespace memimg {

// Leaves the processes running. Their pages go to `page_socket`, and the rest to `directory`.
CriuRun::Setup setup_for_dump(int pid, const std::string& directory, int page_socket,
                              std::chrono::milliseconds timeout);

// Ends once the processes run. `action_script` may be empty.
CriuRun::Setup setup_for_restore(const CriuCommand& command, const std::string& directory,
                                 const std::string& pid_file, bool is_lazy,
                                 const std::string& action_script);

// What the caller's arguments put in place of ours, if anything.
std::optional<std::string> work_directory_in(const CriuCommand& command);
std::optional<std::string> pid_file_in(const CriuCommand& command);

}  // namespace memimg
