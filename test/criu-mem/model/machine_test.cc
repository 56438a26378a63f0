// The table of machines, against the numbers that CRIU and ELF give them.
#include "criu-mem/model/machine.h"

#include "test/support/harness.h"

namespace memimg::test {
namespace {

TEST_CASE("a machine is found by CRIU's number for it", "[model]") {
  const Words expected{"unknown", "x86-64", "arm",         "aarch64", "ppc64",
                       "s390",    "mips",   "loongarch64", "riscv64", "unknown"};
  for (uint32_t number = 0; number < expected.size(); ++number)
    CHECK(Abi::of_criu(number, 8).name == expected[number]);
  CHECK(Abi::of_criu(1, 4).machine == Machine::kI386);
}

TEST_CASE("only a machine whose registers we understand is found by its ELF number", "[model]") {
  CHECK(Abi::find_elf(62, 8)->machine == Machine::kX86_64);
  CHECK(Abi::find_elf(3, 4)->machine == Machine::kI386);
  CHECK(Abi::find_elf(183, 8)->machine == Machine::kAarch64);
  CHECK(Abi::find_elf(62, 4) == nullptr);  // x32.
  CHECK(Abi::find_elf(0, 8) == nullptr);
  CHECK(Abi::find_elf(0, 4) == nullptr);
}

}  // namespace
}  // namespace memimg::test
