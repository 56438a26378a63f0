// Running and timing other programs.
#pragma once

#include <chrono>
#include <cstdio>
#include <functional>
#include <string>
#include <vector>

namespace memimg::bench {

using Words = std::vector<std::string>;
using Clock = std::chrono::steady_clock;

inline double milliseconds_since(Clock::time_point start) {
  return std::chrono::duration<double, std::milli>(Clock::now() - start).count();
}

inline Words operator+(Words first, const Words& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

// Beside this program.
std::string built(const std::string& name);
bool is_installed(const std::string& program);

struct Finished {
  double ms = 0;
  double peak_mib = 0;
  double written_mib = 0;  // To any disk, by it and its children, even if it was removed again.
  std::string output;
};

// In a session of its own, which is killed with it.
class Process {
 public:
  explicit Process(Words command);
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  int pid() const { return pid_; }
  // Throws at the end of its output.
  std::string read_line();
  // Throws if the status is above `worst_status`.
  Finished wait(int worst_status = 0);

 private:
  Words command_;
  Clock::time_point start_ = Clock::now();
  int pid_ = 0;
  FILE* output_ = nullptr;
};

inline Finished run(const Words& command, int worst_status = 0) {
  return Process(command).wait(worst_status);
}
// Of its output.
std::string first_line(const Words& command);

inline Words memimg_command(const Words& arguments) { return Words{built("memimg")} + arguments; }
inline Finished memimg(const Words& arguments) { return run(memimg_command(arguments)); }

// Throws after a minute, naming `what`.
void await(const std::string& what, const std::function<bool()>& is_ready);
// The number after `key` in one of a process's files in /proc.
double proc_number(int pid, const std::string& file, const std::string& key);
uint64_t pages_in(double mib);

void remove_all(const Words& paths);
// The space that it takes up, counting a file with several names once.
double disk_mib(const std::string& path);
double file_mib(const std::string& path);

}  // namespace memimg::bench
