// Our cores, against the kernel's own and in real debuggers.
#include <sys/procfs.h>
#include <sys/resource.h>

#include <csignal>

#include "test/support/crashes.h"
#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// Returns the path of the core that the kernel writes.
std::string kill_with_core(Child& target, const Scratch& directory) {
  const rlimit unlimited{RLIM_INFINITY, RLIM_INFINITY};
  REQUIRE(prlimit(target.pid(), RLIMIT_CORE, &unlimited, nullptr) == 0);
  kill(target.pid(), SIGABRT);
  target.wait();
  return status_of(directory / "core") ? directory / "core" : directory / ("core." + target.id());
}

std::vector<Range> map_one_of_each(Puppet& puppet, const Scratch& scratch) {
  const auto file = [&](const std::string& name, int open_flags = O_RDWR) {
    write_file(scratch / name, pattern(4 * kPage, 3));
    if (name == "script") chmod((scratch / name).c_str(), 0700);
    const int descriptor = puppet.open(scratch / name, open_flags);
    if (name.starts_with("deleted")) unlink((scratch / name).c_str());
    return descriptor;
  };
  const uint64_t size = 4 * kPage;
  std::vector<Range> written{puppet.map(size),
                             puppet.map(size),
                             puppet.map(size, MAP_SHARED | MAP_ANONYMOUS),
                             puppet.map_memfd(size),
                             puppet.map_sysv(size),
                             puppet.map(size, MAP_PRIVATE, file("modified")),
                             puppet.map(size, MAP_SHARED, file("shared")),
                             puppet.map(size, MAP_SHARED, file("deleted-shared")),
                             puppet.map(size, MAP_PRIVATE, file("deleted-private"))};
  if (!matches(read_file("/proc/meminfo"), R"(HugePages_Free: +([2-9]|\d\d+))").empty()) {
    for (const int sharing : {MAP_PRIVATE, MAP_SHARED})
      written.push_back(puppet.map(2 * kMiB, sharing | MAP_ANONYMOUS | MAP_HUGETLB));
  }
  for (const Range& range : written) puppet.fill(is_root() ? pages(range, 1) : range, 5);
  puppet.advise(written[0], MADV_DONTDUMP);
  written.insert(
      written.end(),
      {puppet.map(size, MAP_PRIVATE, file("clean")), puppet.map(size, MAP_PRIVATE, file("script")),
       puppet.map(size, MAP_SHARED, file("read-only", O_RDONLY), PROT_READ),
       puppet.map(size, MAP_PRIVATE, puppet.open(built("debuggee"), O_RDONLY), PROT_READ),
       puppet.map(size, MAP_PRIVATE | MAP_ANONYMOUS, -1, PROT_NONE)});
  return written;
}

TEST_CASE("each filter selects what it does in the kernel", "[elf][kernels]") {
  NEEDS_AS_TRIED("kernel-cores", kernel_writes_cores_here());
  const int filter = GENERATE(0x33, 0, 0x1, 0x2, 0x4, 0x8, 0x10, 0x20, 0x40, 0x180, 0x1ff);
  CAPTURE(filter);
  const Scratch scratch;
  Puppet puppet({}, scratch.path());
  const std::vector<Range> ranges = map_one_of_each(puppet, scratch);
  memimg({"dump", puppet.id(), "-D", scratch / "1", "--no-sync"});
  memimg({"core", scratch / "1", "-o", scratch / "by-flag", "--filter",
          fmt::format("0x{:x}", filter)});
  write_file(fmt::format("/proc/{}/coredump_filter", puppet.pid()), std::to_string(filter));
  memimg({"core", puppet.id(), "-o", scratch / "by-target"});
  const CoreFile kernel(kill_with_core(puppet, scratch));

  for (const std::string name : {"by-flag", "by-target"}) {
    const CoreFile ours(scratch / name);
    REQUIRE(ours.loads().size() == kernel.loads().size());
    for (const Range& range : ranges) {
      CAPTURE(name, range);
      const GElf_Phdr& expected = *kernel.load_at(range.start);
      const GElf_Phdr& actual = *ours.load_at(range.start);
      CHECK(std::tie(actual.p_vaddr, actual.p_memsz, actual.p_flags) ==
            std::tie(expected.p_vaddr, expected.p_memsz, expected.p_flags));
      REQUIRE(actual.p_filesz == expected.p_filesz);
      const Range dumped = Range::of(range.start, expected.p_filesz);
      CHECK(compare(ours.read(dumped), kernel.read(dumped)) == "same");
    }
  }
}

TEST_CASE("the notes say what the kernel's do", "[elf][kernels]") {
  NEEDS_AS_TRIED("kernel-cores", kernel_writes_cores_here());
  const Scratch scratch;
  Puppet puppet({}, scratch.path());
  puppet.order(kStartThreads, {kInRead, 1});
  await_rest(puppet.pid());
  memimg({"core", puppet.id(), "-o", scratch / "ours"});
  CoreFile ours(scratch / "ours");
  const std::string kernel_path = kill_with_core(puppet, scratch);
  CoreFile kernel(kernel_path);

  for (const uint32_t type : {NT_AUXV, NT_FILE, NT_PRFPREG, NT_ARM_TLS}) {
    CAPTURE(type);
    CHECK(ours.notes(type) == kernel.notes(type));
  }
  CHECK(ours.notes(NT_SIGINFO).size() == 2);
  CHECK(ours.notes(NT_X86_XSTATE).size() == kernel.notes(NT_X86_XSTATE).size());
  const auto info = [](CoreFile& core) {
    const auto raw = load<elf_prpsinfo>(core.notes(NT_PRPSINFO).at(0), 0);
    return fmt::format("{} {} {} {} {} {} {}", core.notes(NT_PRPSINFO)[0].size(), raw.pr_uid,
                       raw.pr_pid, raw.pr_ppid, raw.pr_pgrp, raw.pr_sid, raw.pr_fname);
  };
  CHECK(info(ours) == info(kernel));
  for (size_t i = 0; i < 2; ++i) {
    const auto actual = load<elf_prstatus>(ours.notes(NT_PRSTATUS).at(i), 0);
    const auto expected = load<elf_prstatus>(kernel.notes(NT_PRSTATUS).at(i), 0);
    CHECK(ours.notes(NT_PRSTATUS)[i].size() == kernel.notes(NT_PRSTATUS)[i].size());
    CHECK(std::tie(actual.pr_pid, actual.pr_sighold, actual.pr_fpvalid) ==
          std::tie(expected.pr_pid, expected.pr_sighold, expected.pr_fpvalid));
    CHECK(std::ranges::equal(actual.pr_reg, expected.pr_reg));
  }

  // And the kernel's core, once through a checkpoint, still has its memory, registers and signal.
  memimg({"import", kernel_path, "-D", scratch / "imported", "--compress"});
  memimg({"core", scratch / "imported", "-o", scratch / "again"});
  CoreFile again(scratch / "again");
  CHECK(again.notes(NT_PRSTATUS).size() == 2);
  CHECK(again.notes(NT_SIGINFO).at(0) == kernel.notes(NT_SIGINFO).at(0));
  for (size_t i = 0; i < 2; ++i) {
    const auto actual = load<elf_prstatus>(again.notes(NT_PRSTATUS).at(i), 0);
    CHECK(actual.pr_cursig == SIGABRT);
    CHECK(std::ranges::equal(actual.pr_reg,
                             load<elf_prstatus>(kernel.notes(NT_PRSTATUS).at(i), 0).pr_reg));
  }
  for (const GElf_Phdr& load : kernel.loads()) {
    const Range range = Range::of(Address(load.p_vaddr), load.p_filesz);
    CHECK(compare(again.read(range), kernel.read(range)) == "same");
  }
}

TEST_CASE("a core holds the process's bytes, in a file, a pipe or compressed",
          "[elf][machines][threads]") {
  const Scratch scratch;
  Puppet puppet;
  const Range arena = puppet.map_filled(900 * kPage, 1);
  const Range untouched = puppet.map(64 * kMiB);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  for (uint64_t page = 0; page < 900; page += 7) puppet.fill(pages(arena, page), page % 4);
  memimg({"dump", puppet.id(), "-D", scratch / "2", "--parent", scratch / "1"});
  memimg({"core", scratch / "2", "-o", scratch / "core"});
  const std::string bytes = read_file(scratch / "core");
  CHECK(allocated_bytes(*status_of(scratch / "core")) < bytes.size() - untouched.size() + kMiB);
  CHECK((status_of(scratch / "core")->st_mode & 0777) == 0600);
  CHECK(compare(memimg({"core", scratch / "2", "-o", "-"}), bytes) == "same");
  for (const auto& [suffix, tool] :
       {std::pair(".zst", "zstd"), std::pair(".lz4", "lz4"), std::pair(".gz", "gzip")}) {
    memimg({"core", scratch / "2", "-o", scratch / "core" + suffix});
    if (can_test({tool}))
      CHECK(compare(output_of({tool, "-dc", scratch / "core" + suffix}), bytes) == "same");
    CHECK(compare(read_memory(Snapshot::open(scratch / "core" + suffix), arena),
                  puppet.memory(arena)) == "same");
  }
  memimg({"core", puppet.id(), "-o", scratch / "live", "--live"});
  for (const std::string name : {"core", "live"})
    CHECK(compare(CoreFile(scratch / name).read(arena), puppet.memory(arena)) == "same");
}

TEST_CASE("gdb shows stacks, thread-locals and vector registers without a warning",
          "[elf][debuggers]") {
  NEEDS("gdb");
  const std::string program =
      built(GENERATE("debuggee", "debuggee-no-pie", "debuggee-static", "debuggee-32"));
  CAPTURE(program);
  if (program.ends_with("-32")) NEEDS("32-bit");
  const Scratch scratch;
  const Debuggee debuggee(program);
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  const std::map<int, Words> traces = gdb_backtraces({program, scratch / "core"});
  CHECK(traces.size() == 3);
  CHECK(traces == gdb_backtraces({"-p", debuggee.id()}));

  const std::string output =
      gdb({program, scratch / "core"}, {"thread apply all -q p thread_tag", "p generation"});
  INFO(output);
  CHECK(complaints(output).empty());
  CHECK(matches(output, R"(\$\d = (\d+))") == Words{"202", "101", "1", "2"});
#if defined(__x86_64__)
  if (program.ends_with("-32")) return;
  const bool wide = __builtin_cpu_supports("avx512f");
  const Words registers =
      wide ? Words{"thread 2", "p $zmm7.v16_int32[15]", "p $zmm31.v16_int32[9]", "p $k3"}
           : Words{"thread 2", "p $xmm7.v4_int32[3]"};
  CHECK(matches(gdb({program, scratch / "core"}, registers), R"(\$\d = (\d+))") ==
        Words(registers.size() - 1, "101"));
#endif
}

TEST_CASE("lldb and eu-stack show every thread", "[elf][debuggers]") {
  NEEDS("lldb", "eu-stack");
  const Scratch scratch;
  const Debuggee debuggee;
  memimg({"core", debuggee.id(), "-o", scratch / "core"});
  const Outcome lldb =
      run({"lldb", "-b", "-c", scratch / "core", built("debuggee"), "-o", "bt all", "-o",
           "thread select 2", "-o", "register read --format uint32_t[] xmm7"});
  const Outcome elfutils = run({"eu-stack", "--core", scratch / "core", "-e", built("debuggee")});
  for (const Outcome& outcome : {lldb, elfutils}) {
    INFO(outcome.out << outcome.err);
    for (const std::string function : {"main", "worker_one", "worker_two", "call_through_plugin"})
      CHECK(contains(outcome.out, function));
    CHECK_FALSE(contains(outcome.out + outcome.err, "warning"));
  }
  CHECK(elfutils.err.empty());
#if defined(__x86_64__)
  CHECK(contains(lldb.out, "0x00000065 0x00000065 0x00000065 0x00000065"));
#endif
}

TEST_CASE("gdb does not complain of deleted files and shared memory", "[elf][debuggers]") {
  NEEDS("gdb", "root");
  const Scratch scratch;
  Puppet puppet;
  map_one_of_each(puppet, scratch);
  memimg({"core", puppet.id(), "-o", scratch / "core"});
  CHECK(complaints(gdb({built("puppet"), scratch / "core"}, {"bt"})).empty());
}

TEST_CASE("a core is on the disk before it replaces a file", "[elf]") {
  NEEDS("strace");
  const Scratch scratch;
  const Puppet puppet;
  write_file(scratch / "core", "an earlier one");
  output_of({"strace", "-o", scratch / "calls", "-E", "ASAN_OPTIONS=detect_leaks=0", "-e",
             "trace=fsync,/^rename", built("memimg"), "core", puppet.id(), "-o", scratch / "core"});
  CHECK(matches(read_file(scratch / "calls"), "(fsync|rename).*= 0") == Words{"fsync", "rename"});
}

TEST_CASE("guard regions split a core's segments only while those can be counted", "[elf]") {
  NEEDS("guard-regions");
  constexpr int kInstallGuard = 102;
  constexpr uint64_t kGuards = 66'000;
  const Scratch scratch;
  Puppet puppet;
  const Range pool = puppet.map(2 * kGuards * kPage);
  puppet.fill(pages(pool, 3), 1);
  // In batches, through process_madvise, as one call each would take seconds.
  constexpr uint64_t kBatch = 200;
  const int64_t self = puppet.call(SYS_pidfd_open, puppet.pid(), 0);
  for (uint64_t first = 0; first < kGuards; first += kBatch) {
    std::string ranges;
    for (uint64_t i = first; i < first + kBatch; ++i)
      append(ranges, std::array{pages(pool, 2 * i).start.value(), kPage});
    puppet.call(SYS_process_madvise, self, puppet.put(ranges), kBatch, kInstallGuard, 0);
  }
  memimg({"core", puppet.id(), "-o", scratch / "core"});
  const CoreFile core(scratch / "core");
  CHECK(core.loads().size() < 100);
  CHECK(compare(core.read(pages(pool, 3)), puppet.memory(pages(pool, 3))) == "same");
  check_refused({"read", scratch / "core", hex(pages(pool, 4).start), "1"}, "guard");
}

}  // namespace
}  // namespace memimg::test
