#include "criu-mem/criu/resume_gate.h"

#include <sys/mman.h>
#include <unistd.h>

#include "images/util/socket.h"

namespace memimg {
namespace {

// CRIU closes other descriptors for a script, and a file might be on a disk that runs nothing.
std::string path_for_others(const File& file) {
  return fmt::format("/proc/{}/fd/{}", getpid(), file.descriptor());
}

}  // namespace

ResumeGate::ResumeGate() : arrivals_(make_pipe()), answers_(make_pipe()) {
  const File written = adopt(memfd_create("resume-gate", MFD_CLOEXEC), "a script");
  written.write(
      bytes_of(fmt::format(R"(#!/bin/sh
[ "$CRTOOLS_SCRIPT_ACTION" = post-restore ] || exit 0
{{ echo >{} && read -r _; }} <{}
)",
                           path_for_others(arrivals_.second), path_for_others(answers_.first))));
  // A file that is open for writing cannot be run.
  script_ = File::try_open(path_for_others(written));
}

bool ResumeGate::works() const {
  return access(script_path().c_str(), X_OK) == 0 && access("/bin/sh", X_OK) == 0;
}

std::string ResumeGate::script_path() const { return path_for_others(script_); }

bool ResumeGate::is_reached() const { return await_input({descriptor()}, {}); }

void ResumeGate::open() const { answers_.second.write(bytes_of("\n")); }

}  // namespace memimg
