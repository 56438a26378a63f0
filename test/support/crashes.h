// Real crashes of test/targets/crasher.c, on this machine and on others under qemu-user.
#pragma once

#include "test/support/harness.h"

namespace memimg::test {

// Whether a process may be given a core that is called "core", in its working directory.
bool kernel_writes_cores_here();

struct EmulatedMachine {
  std::string name;  // memimg's.
  std::string qemu;
  std::string triplet;

  std::string compiler() const { return triplet + "-gcc"; }
};

// arm, aarch64, riscv64, ppc64le and s390x.
const std::vector<EmulatedMachine>& emulated_machines();

// The program, built for another machine.
class EmulatedCrasher {
 public:
  EmulatedCrasher(EmulatedMachine machine, const std::string& flags);

  std::string program() const { return scratch_ / "crasher"; }
  // It has the program and its libraries.
  std::string sysroot() const { return scratch_ / "root"; }
  // Returns the path of the core, which lasts until the next crash.
  std::string crash(const std::string& arguments) const;

 private:
  EmulatedMachine machine_;
  Scratch scratch_;
};

// Has `watch` store the death of a program that prints a line and then reads one. Returns the
// checkpoint.
std::string watch_crash(const Words& command, const Scratch& scratch,
                        const std::string& line = "\n");

// Of a thread in a report, with ?? for those that have no name.
Words functions_of(const Json& thread);
// Those of them that are among `wanted`.
Words functions_among(const Json& thread, const Words& wanted);

}  // namespace memimg::test
