// Running programs, and saying what they did.
#pragma once

#if __has_include(<catch2/catch_all.hpp>)
#include <catch2/catch_all.hpp>
#else
#include <catch2/catch.hpp>
#endif

#include <nlohmann/json.hpp>

#include <functional>
#include <string>
#include <vector>

#include <memimg/snapshot.h>

#include "images/util/file.h"
#include "images/util/path.h"
#include "test/support/needs.h"

template <>
struct Catch::StringMaker<memimg::Address> {
  static std::string convert(memimg::Address address) { return fmt::format("{}", address); }
};

template <>
struct Catch::StringMaker<memimg::Range> {
  static std::string convert(memimg::Range range) {
    return fmt::format("{}-{}", range.start, range.end);
  }
};

namespace memimg::test {

using Json = nlohmann::json;
using Words = std::vector<std::string>;

extern const uint64_t kPage;

// Removed at the end of the test.
class Scratch {
 public:
  Scratch();

  std::string operator/(const std::string& name) const { return path() + "/" + name; }
  const std::string& path() const { return path_; }

 private:
  ScratchDirectory directory_;
  std::string path_;
};

struct Outcome {
  int status = 0;  // 128 plus the signal, if one ended it.
  std::string out;
  std::string err;
};

// A running program in a process group of its own, which is killed with it.
class Child {
 public:
  explicit Child(const Words& command, const std::string& directory = ".");
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child();

  int pid() const { return pid_; }
  std::string id() const { return std::to_string(pid_); }
  void send(std::string_view bytes) const { input_.write(bytes_of(bytes)); }
  std::string receive(size_t size) const;
  std::string receive_line() const;
  Outcome wait();

 private:
  int pid_ = 0;
  bool reaped_ = false;
  File input_;
  File output_;
  File errors_;
};

// Beside the test program.
std::string built(const std::string& name);
std::string test_data(const std::string& name);
// In the folder of public test files beside the checkout, which need not be there.
std::string shared_file(const std::string& name);
bool is_root();

Outcome run(const Words& command);
// These require success.
std::string output_of(const Words& command);
std::string shell(const std::string& script, const Words& arguments = {});
std::string memimg(Words arguments);
Json memimg_json(Words arguments);

Outcome try_memimg(Words arguments);
// Requires status 1 and one line of explanation that contains `phrase`.
void check_refused(const Words& arguments, const std::string& phrase, int status = 1);
// Returns the message.
std::string check_throws(ErrorCode code, const std::function<void()>& work);

// Waits, for long enough that only a hang fails.
bool eventually(const std::function<bool()>& condition);

// Sets $MEMIMG_DISABLE for its lifetime.
class Disabled {
 public:
  explicit Disabled(const std::string& features);
  Disabled(const Disabled&) = delete;
  Disabled& operator=(const Disabled&) = delete;
  ~Disabled();
};

// `full`, or the percentage of it that $MEMIMG_TEST_PERCENT gives.
int repetitions(int full);
// The step for a test that tries every point of an operation: 1, unless that percentage is small.
inline int stride() { return std::max(20 / repetitions(100), 1); }

bool contains(std::string_view text, std::string_view part);
size_t occurrences(std::string_view text, std::string_view part);
// The first group of every match.
Words matches(const std::string& text, const std::string& pattern);
std::string hex(Address address);
std::string read_file(const std::string& path);
void write_file(const std::string& path, std::string_view bytes);
std::string read_memory(const Snapshot& snapshot, Range range, int pid = 0);
// "same", or where two byte strings first differ: Catch2 would print all of both.
std::string compare(std::string_view actual, std::string_view expected);
// One "name size checksum" for each file below `directory`.
Words fingerprint_files(const std::string& directory);

}  // namespace memimg::test
