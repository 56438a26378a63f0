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

// The arguments with which memimg restores `source` so that no page comes until it is touched.
Words recording_restore(const std::string& source);

// The child that guards a lazy restore's `daemon`, if it has one yet.
std::optional<int> guardian_of(int daemon);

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
  // The first process of a pid namespace has another pid after each restore.
  void follow(int pid) { pid_ = pid; }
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

// A program that uses test/targets/orders.h.
class Obedient : public Detached {
 public:
  Obedient(const std::string& program, const Words& arguments);

  // It need not be running yet.
  void order(const std::string& text) const;
  std::string await_answer() const;
  std::string ask(const std::string& text) const;
};

// test/targets/shifter.c
class Shifter : public Obedient {
 public:
  explicit Shifter(uint64_t mib, const std::string& role = "")
      : Obedient("shifter", {std::to_string(mib), role}) {}

  bool has_seen_a_wrong_page() const { return status_of(home_ / "wrong").has_value(); }
};

}  // namespace memimg::test
