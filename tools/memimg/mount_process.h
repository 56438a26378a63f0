#pragma once

#include <memimg/mount.h>

namespace memimg::cli {

// A mount that a child serves from outside the terminal's job. Ctrl-Z would otherwise stop it, and
// with it every `df` on the machine.
class MountProcess {
 public:
  // Forks, so there must be no other thread. If we are killed, the child unmounts and then calls
  // `clean_up`.
  MountProcess(const Snapshot& snapshot, const std::string& directory, MountOptions options,
               const std::function<void()>& clean_up);
  MountProcess(const MountProcess&) = delete;
  MountProcess& operator=(const MountProcess&) = delete;
  // Waits until it is unmounted.
  ~MountProcess();

  // If not, nothing has been said about why.
  bool is_mounted() const { return !answer_.empty(); }
  std::optional<std::string> program() const;

 private:
  int child_ = -1;
  int lifeline_ = -1;
  std::string answer_;  // A byte, and then the program's path if there is one.
};

}  // namespace memimg::cli
