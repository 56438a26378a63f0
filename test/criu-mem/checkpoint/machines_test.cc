// CRIU's images of ARM, riscv64, ppc64le and s390x, read and written.
#include <elf.h>

#include "test/support/crashes.h"
#include "test/support/debuggers.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

// What gdb shows for each register that `core` has.
std::map<std::string, std::string> registers_in(const std::string& core) {
  std::map<std::string, std::string> values;
  for (const std::string& line : matches(gdb({"-c", core}, {"info all-registers"}, "gdb-multiarch"),
                                         R"(\n(\w+  +[-0-9{].*))"))
    values[line.substr(0, line.find(' '))] =
        line.substr(line.find_first_not_of(' ', line.find(' ')));
  return values;
}

// Each archive has CRIU 3.17's images of a stopped test/targets/crasher.c, and the core that
// Linux 6.1 wrote when that process was then aborted.
TEST_CASE("CRIU's images have what the kernel's core of the same process has",
          "[checkpoint][debuggers]") {
  const std::string machine = GENERATE("ppc64le", "s390x");
  const Scratch scratch;
  output_of({"tar", "xf", test_data(machine + "-criu3.17-crasher.tar.gz"), "-C", scratch.path()});
  if (machine == "s390x")
    check_refused({"lazy-pages", scratch / "images", "-D", scratch / "lazy"}, "big-endian");
  memimg({"flatten", scratch / "images", "-D", scratch / "flat"});
  memimg({"import", scratch / "images", "-D", scratch / "slim", "--slim"});
  CoreFile truth(scratch / "kernel.core");
  const Snapshot by_kernel = Snapshot::open(scratch / "kernel.core");
  for (const std::string name : {"images", "flat", "slim"}) {
    CAPTURE(machine, name);
    memimg({"verify", scratch / name});
    memimg({"core", scratch / name, "-o", scratch / (name + ".core")});
    CHECK(CoreFile(scratch / (name + ".core")).notes(NT_AUXV) == truth.notes(NT_AUXV));
    const Snapshot snapshot = Snapshot::open(scratch / name);
    uint64_t compared = 0;
    for (const Extent& extent : snapshot.memory().extents()) {
      if (extent.kind != ExtentKind::kStored ||
          !snapshot.process().mapping_at(extent.range.start)->has(Mapping::kWrite))
        continue;
      CHECK(compare(read_memory(snapshot, extent.range), truth.read(extent.range)) == "same");
      compared += extent.range.size();
    }
    CHECK(compared > 4 * kKiB);
    // CRIU cuts a build id into words, and the kernel's core has it as bytes.
    const auto program = [](const Snapshot& of) {
      return of.files().at(of.process().program.value());
    };
    CHECK(program(snapshot).build_id == program(by_kernel).build_id);
  }
  NEEDS("gdb-multiarch");
  auto ours = registers_in(scratch / "slim.core");
  const auto expected = registers_in(scratch / "kernel.core");
  // The system call that it was stopped in has since been made ready to restart.
  for (const char* changed : {"system_call", "orig_r3", "trap", "msr"}) ours.erase(changed);
  CHECK(ours.size() > 60);
  for (const auto& [name, value] : ours)
    CHECK(std::pair(name, expected.at(name)) == std::pair(name, value));
}

TEST_CASE("gdb gets the registers of CRIU's images of ARM", "[checkpoint][debuggers]") {
  NEEDS("crit", "gdb-multiarch");
  const Specimen specimen("aarch64-criu3.17-full");
  const std::string pid = std::to_string(specimen.regions().front().pid);
  Json general;
  int value = 101;
  for (const std::string& name :
       matches("r0 r1 r2 r3 r4 r5 r6 r7 r8 r9 r10 fp ip sp lr pc cpsr orig_r0", R"((\w+))"))
    general[name] = value++;
  edit_image(specimen.newest() + "/core-" + pid + ".img", [&](Json& entries) {
    entries[0].erase("ti_aarch64");
    entries[0]["mtype"] = "ARM";
    entries[0]["ti_arm"] = {{"clear_tid_addr", 0},
                            {"tls", 0},
                            {"gpregs", general},
                            {"fpstate",
                             {{"vfp_regs", std::vector<int>(32, 7)},
                              {"fpscr", 16},
                              {"fpexc", 0},
                              {"fpinst", 0},
                              {"fpinst2", 0}}}};
  });
  // CRIU widens each 32-bit word.
  edit_image(specimen.newest() + "/mm-" + pid + ".img", [](Json& entries) {
    entries[0]["mm_saved_auxv"] = {AT_HWCAP, 0x1fb0d7, AT_PAGESZ, 4096, 0, 0};
  });
  memimg({"core", specimen.newest(), "--pid", pid, "-o", specimen / "core"});
  CHECK(matches(
            gdb({"-c", specimen / "core"},
                {"p/d $r0", "p/d $r11", "p/d $pc", "info registers s30", "p/d $fpscr", "info auxv"},
                "gdb-multiarch"),
            R"((?:\$\d = |page size +|raw 0x0*)(\d+))") ==
        Words{"101", "112", "116", "7", "16", "4096"});
}

// Debian's crit is older than this machine, so the image is written by the field numbers of
// CRIU 4.2.
TEST_CASE("gdb gets the registers of CRIU's images of riscv64", "[checkpoint][debuggers]") {
  NEEDS("gdb-multiarch");
  const Specimen specimen("aarch64-criu3.17-full");
  const std::string pid = std::to_string(specimen.regions().front().pid);
  Wire general;
  Wire floating;
  for (uint32_t field = 1; field <= 32; ++field) {
    general.number(field, 100 + field);
    floating.number(1, std::bit_cast<uint64_t>(field + 0.5));
  }
  const std::string path = specimen.newest() + "/core-" + pid + ".img";
  const std::string thread = Wire()
                                 .number(1, 0)
                                 .number(2, 0)
                                 .bytes(3, general.message())
                                 .bytes(4, floating.number(2, 1).message())
                                 .message();
  write_file(
      path,
      read_file(path).substr(0, 8) +
          Wire().number(1, 8).bytes(3, Wire().number(1, 1).message()).bytes(13, thread).record());
  memimg({"core", specimen.newest(), "--pid", pid, "-o", specimen / "core"});
  CHECK(matches(gdb({"-c", specimen / "core"}, {"p/d $pc", "p/d $ra", "p/d $a0", "p/d $t6"},
                    "gdb-multiarch"),
                R"(\$\d = (\S+))") == Words{"101", "102", "111", "132"});
  // gdb shows no floating-point registers without the program.
  const std::string set = CoreFile(specimen / "core").notes(NT_PRFPREG).at(0);
  CHECK(load<double>(set, 8) == 2.5);
  CHECK(load<uint64_t>(set, 256) == 1);
}

TEST_CASE("crit reads the registers in our checkpoints of other machines",
          "[checkpoint][debuggers]") {
  const auto [index, pc] =
      GENERATE(std::pair(0, "/ti_arm/gpregs/pc"), std::pair(3, "/ti_ppc64/gpregs/nip"),
               std::pair(4, "/ti_s390/gpregs/psw_addr"));
  const EmulatedMachine& machine = emulated_machines().at(index);
  NEEDS("crit", "gdb-multiarch", machine.qemu, machine.compiler());
  const EmulatedCrasher crasher(machine, "");
  const std::string core = crasher.crash("null unhandled");
  const Scratch scratch;
  memimg({"import", core, "-D", scratch / "stored"});
  const Json task =
      Json::parse(shell(R"(crit decode -i "$1"/core-*.img)", {scratch / "stored"}))["entries"][0];
  CHECK(matches(gdb({"-c", core}, {"p/u $pc"}, "gdb-multiarch"), R"(\$1 = (\d+))") ==
        Words{task.at(Json::json_pointer(pc)).dump()});
}

}  // namespace
}  // namespace memimg::test
