// Processes for real CRIU to dump and restore. A test of them NEEDS("restoring").
#pragma once

#include "test/support/harness.h"

namespace memimg::test {

// $CRIU, or the guest's. The command runs it with `arguments`.
Words criu_command(Words arguments);

// Writes a program for CRIU's --action-script.
void write_script(const std::string& path, std::string_view text);

// Whether any process is in the group, once we have reaped those that we can.
bool has_members(int group);

// A program that leaves our session and closes its descriptors. It is killed with its group.
class Detached {
 public:
  Detached(const std::string& program, const Words& arguments);
  Detached(const Detached&) = delete;
  Detached& operator=(const Detached&) = delete;
  ~Detached();

  int pid() const { return pid_; }
  std::string id() const { return std::to_string(pid_); }
  std::string operator/(const std::string& name) const { return home_ / name; }
  bool is_running() const;
  // Until its pids are free.
  void end() const;
  void criu(const std::string& action, const std::string& directory, Words more = {}) const;

 protected:
  Scratch home_;

 private:
  int pid_;
};

// test/targets/survivor.c
class Survivor : public Detached {
 public:
  Survivor();

  // Returns what the two processes answer.
  std::string signal(int number) const;
  void check_memory() const;
  // With stock CRIU alone.
  void check_restores_from(const std::string& directory) const;
  // Stock CRIU fails, and its pids are free again. Returns what CRIU said.
  std::string check_criu_refuses(const std::string& directory) const;

 private:
  std::string await_both() const;
};

// test/targets/shifter.c
class Shifter : public Detached {
 public:
  explicit Shifter(uint64_t mib);

  // It need not be running yet.
  void order(const std::string& text) const;
  std::string await_answer() const;
  std::string ask(const std::string& text) const;
  bool has_seen_a_wrong_page() const { return status_of(home_ / "wrong").has_value(); }
};

}  // namespace memimg::test
