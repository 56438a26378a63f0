#include "test/support/harness.h"

#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <regex>
#include <thread>

#include "images/runs/hash.h"
#include "images/util/socket.h"
#include "images/util/text.h"

namespace memimg::test {
namespace {

std::string joined(const Words& words) {
  std::string text;
  for (const std::string& word : words) (text += word) += ' ';
  return text;
}

}  // namespace

const uint64_t kPage = getpagesize();

Child::Child(const Words& command, const std::string& directory)
    : errors_(memfd_create("stderr", MFD_CLOEXEC), "stderr") {
  auto [its_input, our_input] = make_pipe();
  auto [our_output, its_output] = make_pipe();
  input_ = std::move(our_input);
  output_ = std::move(our_output);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, its_input.descriptor(), STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&actions, its_output.descriptor(), STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&actions, errors_.descriptor(), STDERR_FILENO);
  posix_spawn_file_actions_addchdir_np(&actions, directory.c_str());
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP);
  std::vector<char*> argv;
  for (const std::string& word : command) argv.push_back(const_cast<char*>(word.c_str()));
  argv.push_back(nullptr);
  const int error = posix_spawnp(&pid_, argv[0], &actions, &attributes, argv.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  INFO(joined(command));
  REQUIRE(error == 0);
}

Child::~Child() {
  if (reaped_) return;
  kill(-pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

std::string Child::receive(size_t size) const {
  std::string bytes;
  std::array<char, 1 << 16> chunk;
  while (bytes.size() < size) {
    const ssize_t got =
        read(output_.descriptor(), chunk.data(), std::min(chunk.size(), size - bytes.size()));
    if (got <= 0) break;
    bytes.append(chunk.data(), got);
  }
  return bytes;
}

std::string Child::receive_line() const {
  std::string line;
  for (std::string next = receive(1); !next.empty() && next != "\n"; next = receive(1))
    line += next;
  return line;
}

Outcome Child::wait() {
  Outcome outcome{0, receive(SIZE_MAX), {}};
  int status = 0;
  REQUIRE(waitpid(pid_, &status, 0) == pid_);
  reaped_ = true;
  outcome.status = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  outcome.err = errors_.read_to_end();
  return outcome;
}

std::string built(const std::string& name) {
  return directory_of(*read_link("/proc/self/exe")) + "/" + name;
}
std::string test_data(const std::string& name) { return MEMIMG_SOURCE_DIR "/test/data/" + name; }
std::string shared_file(const std::string& name) { return MEMIMG_SOURCE_DIR "/../shared/" + name; }
bool is_root() { return geteuid() == 0; }

Outcome run(const Words& command) { return Child(command).wait(); }

std::string output_of(const Words& command) {
  Outcome outcome = run(command);
  INFO(joined(command) << '\n' << outcome.out.substr(0, 2000) << outcome.err);
  REQUIRE(outcome.status == 0);
  return std::move(outcome.out);
}

std::string shell(const std::string& script, const Words& arguments) {
  Words command{"sh", "-ec", script, "sh"};
  command.insert(command.end(), arguments.begin(), arguments.end());
  return output_of(command);
}

std::string memimg(Words arguments) {
  arguments.insert(arguments.begin(), built("memimg"));
  return output_of(arguments);
}

Json memimg_json(Words arguments) {
  arguments.emplace_back("--json");
  return Json::parse(memimg(arguments));
}

Outcome try_memimg(Words arguments) {
  arguments.insert(arguments.begin(), built("memimg"));
  return run(arguments);
}

void check_refused(const Words& arguments, const std::string& phrase, int status) {
  const Outcome outcome = try_memimg(arguments);
  INFO(joined(arguments) << '\n' << outcome.err);
  CHECK(outcome.status == status);
  CHECK(contains(outcome.err, phrase));
  CHECK(occurrences(outcome.err, "\n") - occurrences(outcome.err, "memimg: warning: ") == 1);
}

std::string check_throws(ErrorCode code, const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    INFO(error.what());
    CHECK(error.code() == code);
    return error.what();
  }
  FAIL_CHECK("nothing was thrown");
  return {};
}

// A ScratchDirectory is locked, so a watch could not claim it. A test may let other users in.
Scratch::Scratch() : path_(directory_.path() + "/t") {
  if (mkdir(path_.c_str(), 0700) != 0 || chmod(directory_.path().c_str(), 0711) != 0)
    fail_errno("cannot create {}", path_);
}

bool eventually(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(60);
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return true;
}

// NOLINTBEGIN(concurrency-mt-unsafe): a test starts its threads afterwards.
Disabled::Disabled(const std::string& features) { setenv("MEMIMG_DISABLE", features.c_str(), 1); }
Disabled::~Disabled() { unsetenv("MEMIMG_DISABLE"); }
// NOLINTEND(concurrency-mt-unsafe)

int repetitions(int full) {
  const char* percent = secure_getenv("MEMIMG_TEST_PERCENT");
  return percent == nullptr ? full : std::max(full * std::stoi(percent) / 100, 2);
}

bool contains(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

size_t occurrences(std::string_view text, std::string_view part) {
  size_t count = 0;
  for (size_t at = text.find(part); at != std::string_view::npos; at = text.find(part, at + 1))
    ++count;
  return count;
}

Words matches(const std::string& text, const std::string& pattern) {
  const std::regex expression(pattern);
  return {std::sregex_token_iterator(text.begin(), text.end(), expression, 1),
          std::sregex_token_iterator()};
}

std::string hex(Address address) { return fmt::format("{}", address); }
std::string read_file(const std::string& path) { return File::open(path).read_to_end(); }

void write_file(const std::string& path, std::string_view bytes) {
  File::open(path, O_WRONLY | O_CREAT | O_TRUNC).write(bytes_of(bytes));
}

std::string read_memory(const Snapshot& snapshot, Range range, int pid) {
  std::string bytes(range.size(), '?');
  snapshot.memory(pid).read(range.start, writable_bytes_of(bytes));
  return bytes;
}

std::string compare(std::string_view actual, std::string_view expected) {
  if (actual == expected) return "same";
  const size_t at = std::ranges::mismatch(actual, expected).in1 - actual.begin();
  return fmt::format("{} bytes and {} differ at {:#x}: {} and {}", actual.size(), expected.size(),
                     at, to_hex(actual.substr(at, 8)), to_hex(expected.substr(at, 8)));
}

Words fingerprint_files(const std::string& directory) {
  Words files;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(directory)) {
    if (entry.is_symlink() || !entry.is_regular_file()) continue;
    files.push_back(fmt::format("{} {} {}", relative_path(entry.path(), directory),
                                entry.file_size(),
                                to_hex(checksum(File::open(entry.path())).to_bytes())));
  }
  std::ranges::sort(files);
  return files;
}

}  // namespace memimg::test
