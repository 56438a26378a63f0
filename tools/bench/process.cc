#include "tools/bench/process.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <spawn.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <utility>

namespace memimg::bench {

namespace fs = std::filesystem;

std::string built(const std::string& name) {
  return fs::read_symlink("/proc/self/exe").replace_filename(name);
}

bool is_installed(const std::string& program) {
  return !first_line({"sh", "-c", R"(command -v "$0" || :)", program}).empty();
}

Process::Process(Words command) : command_(std::move(command)) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0)
    throw std::system_error(errno, std::generic_category(), "pipe");
  std::vector<char*> argv;
  for (std::string& word : command_) argv.push_back(word.data());
  argv.push_back(nullptr);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
  posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "stderr.log",
                                   O_WRONLY | O_CREAT | O_APPEND, 0600);
  posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
  const int error = posix_spawnp(&pid_, argv[0], &actions, &attributes, argv.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  close(ends[1]);
  if (error != 0) throw std::system_error(error, std::generic_category(), command_[0]);
  output_ = fdopen(ends[0], "r");
}

Process::~Process() {
  std::fclose(output_);
  if (pid_ == 0) return;
  kill(-pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

std::string Process::read_line() {
  std::string line;
  for (int next = 0; (next = std::fgetc(output_)) != '\n'; line += static_cast<char>(next)) {
    if (next == EOF) throw std::runtime_error(command_[0] + " ended early");
  }
  return line;
}

Finished Process::wait(int worst_status) {
  Finished finished;
  std::array<char, 1 << 16> chunk;
  while (const size_t got = std::fread(chunk.data(), 1, chunk.size(), output_))
    finished.output.append(chunk.data(), got);
  int status = 0;
  rusage usage{};
  wait4(std::exchange(pid_, 0), &status, 0, &usage);
  finished.ms = milliseconds_since(start_);
  finished.peak_mib = static_cast<double>(usage.ru_maxrss) / 1024;
  finished.written_mib = static_cast<double>(usage.ru_oublock) / 2048;
  if (!WIFEXITED(status) || WEXITSTATUS(status) > worst_status)
    throw std::runtime_error(fmt::format("`{}` failed", fmt::join(command_, " ")));
  return finished;
}

std::string first_line(const Words& command) {
  const std::string output = run(command).output;
  return output.substr(0, output.find('\n'));
}

void await(const std::string& what, const std::function<bool()>& is_ready) {
  for (const auto start = Clock::now(); !is_ready(); usleep(1000)) {
    if (milliseconds_since(start) > 60'000) throw std::runtime_error(what + " does not answer");
  }
}

double proc_number(int pid, const std::string& file, const std::string& key) {
  std::ifstream lines("/proc/" + std::to_string(pid) + "/" + file);
  for (std::string word; lines >> word && word != key;) continue;
  double number = 0;
  lines >> number;
  return number;
}

uint64_t pages_in(double mib) { return static_cast<uint64_t>(mib * (1 << 20)) / getpagesize(); }

void remove_all(const Words& paths) {
  for (const std::string& path : paths) fs::remove_all(path);
}

double disk_mib(const std::string& path) {
  return std::stod(run({"du", "-sk", path}).output) / 1024;
}
double file_mib(const std::string& path) {
  return static_cast<double>(fs::file_size(path)) / (1 << 20);
}

}  // namespace memimg::bench
