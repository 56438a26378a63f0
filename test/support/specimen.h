// The checkpoints that real CRIU took of test/data/specimen.c.
#pragma once

#include "test/support/harness.h"

namespace memimg::test {

inline constexpr const char* kX86Chain = "x86_64-criu4.2-chain";

// One of the sets, unpacked so that a test may change it.
class Specimen {
 public:
  // A line of expected.txt.
  struct Region {
    int pid;
    Range range;
    std::string sha256;
  };

  explicit Specimen(const std::string& set = kX86Chain);

  std::string level(int number) const { return fmt::format("{}/{}", directory_, number); }
  std::string newest() const { return level(newest_); }
  const std::vector<Region>& regions() const { return regions_; }
  // It has the data file, and the program and libraries too if the public test files are at hand.
  std::string sysroot() const { return scratch_ / "root"; }
  std::string operator/(const std::string& name) const { return scratch_ / name; }

  // That every region of `source` has the bytes that the running process had.
  void check_regions(const std::string& source) const;

 private:
  Scratch scratch_;
  std::string directory_;
  int newest_ = 0;
  std::vector<Region> regions_;
};

// Changes an image with CRIU's own tool.
void edit_image(const std::string& path, const std::function<void(Json& entries)>& edit);

std::string sha256(std::string_view bytes);

// A protobuf message written field by field, without our schemas.
class Wire {
 public:
  Wire& number(uint32_t field, uint64_t value);
  Wire& bytes(uint32_t field, std::string_view value);
  Wire& packed(uint32_t field, const std::vector<uint64_t>& values);

  const std::string& message() const { return message_; }
  // With its length in front.
  std::string record() const;

 private:
  std::string message_;
};

}  // namespace memimg::test
