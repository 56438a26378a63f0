// Other programs' cores as sources.
#include "criu-mem/model/elf_image.h"
#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

void check_holds_all_of(const Snapshot& snapshot, const CoreFile& core) {
  for (const GElf_Phdr& load : core.loads()) {
    const Range range = Range::of(Address(load.p_vaddr), load.p_filesz);
    CHECK(compare(read_memory(snapshot, range), core.read(range)) == "same");
  }
}

TEST_CASE("cores from other machines go in and come out the same", "[elf]") {
  const std::string path =
      shared_file(std::string("elf-cores/") +
                  GENERATE("core_linux32.elf", "core_linux64.elf", "core_simple64.elf"));
  NEEDS("public-files");
  const Scratch scratch;
  CoreFile original(path);
  check_holds_all_of(Snapshot::open(path), original);
  shell(R"(gzip < "$1" | "$2" import - -D "$3" --compress=zstd)",
        {path, built("memimg"), scratch / "1"});
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  check_holds_all_of(Snapshot::open(scratch / "core"), original);
  CoreFile again(scratch / "core");
  for (const uint32_t type : {NT_AUXV, NT_FILE, NT_SIGINFO, NT_PRFPREG, NT_386_TLS})
    CHECK(again.notes(type) == original.notes(type));
  NEEDS("gdb-multiarch");
  const auto registers = [](const std::string& core) {
    const std::string output = gdb({"-c", core}, {"info registers"}, "gdb-multiarch");
    return output.substr(output.find("Program terminated with signal SIGABRT"));
  };
  CHECK(matches(registers(scratch / "core"), R"(\n([a-z0-9_]+ +0x\w+))") ==
        matches(registers(path), R"(\n([a-z0-9_]+ +0x\w+))"));
}

TEST_CASE("gcore's cores are read", "[elf][debuggers]") {
  NEEDS("gcore");
  const Scratch scratch;
  const Debuggee debuggee;
  output_of({"gcore", "-o", scratch / "core", debuggee.id()});
  const std::string path = scratch / ("core." + debuggee.id());
  check_holds_all_of(Snapshot::open(path), CoreFile(path));
  const auto places = [](const std::string& source) {
    return matches(memimg({"report", source}), R"((#\d+ .*))");
  };
  CHECK(places(path) == places(debuggee.id()));
  CHECK(memimg_json({"report", path})["cause"].is_null());
}

TEST_CASE("a truncated core gives what it has, and says what is missing", "[elf]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(1024 * kPage, 1);
  memimg({"core", puppet.id(), "-o", scratch / "core"});
  const uint64_t cut =
      CoreFile(scratch / "core").load_at(range.start)->p_offset + range.size() / 2 + 100;
  const std::string make = GENERATE("head -c $1 core > cut", "gzip < core | head -c $1 > cut");
  shell("cd \"$2\"; " + make, {std::to_string(cut), scratch.path()});
  memimg({"import", scratch / "cut", "-D", scratch / "1"});
  for (const std::string name : {"cut", "1"}) {
    const Range early = pages(range, 0, 256);
    CHECK(compare(read_memory(Snapshot::open(scratch / name), early), puppet.memory(early)) ==
          "same");
    check_refused({"read", scratch / name, hex(range.end - 1), "1"}, "truncated");
  }
  CHECK(contains(try_memimg({"info", scratch / "cut"}).err, "is truncated"));
  CHECK(try_memimg({"verify", scratch / "cut"}).status == 1);
  shell("cd \"$1\"; head -c 200 core > cut", {scratch.path()});
  check_refused({"info", scratch / "cut"}, "cut short");
}

TEST_CASE("files that are no source are refused", "[elf]") {
  const Scratch scratch;
  write_file(scratch / "empty", "");
  check_refused({"info", scratch / "empty"}, "not a checkpoint");
  check_refused({"info", test_data("specimen.c")}, "not a checkpoint");
  check_refused({"info", built("puppet")}, "not a core");
}

TEST_CASE("an intact core of an unheard-of machine and system gives its memory", "[elf]") {
  // Big-endian and 32-bit, with no notes, and with two segments that overlap as gcore's can.
  std::string core(
      "\x7f"
      "ELF\1\2\1");
  core.resize(EI_NIDENT);
  for (const uint32_t word : std::initializer_list<uint32_t>{ET_CORE << 16 | 4321,
                                                             1,
                                                             0,
                                                             52,
                                                             0,
                                                             0,
                                                             52 << 16 | 32,
                                                             2 << 16,
                                                             0,
                                                             PT_LOAD,
                                                             116,
                                                             0x1000,
                                                             0,
                                                             8,
                                                             8,
                                                             PF_R,
                                                             1,
                                                             PT_LOAD,
                                                             120,
                                                             0x1004,
                                                             0,
                                                             8,
                                                             8,
                                                             PF_R,
                                                             1})
    append(core, word, std::endian::big);
  const Scratch scratch;
  write_file(scratch / "core", core + "twelve bytes");
  CHECK(memimg({"read", scratch / "core", "0x1000", "12", "--raw"}) == "twelve bytes");
  CHECK(memimg({"grep", "bytes", scratch / "core"}).starts_with("0x1007"));
  const Architecture architecture = Snapshot::open(scratch / "core").process().architecture;
  CHECK(architecture.name == "ELF machine 4321");
  CHECK(architecture.word_size == 4);
  CHECK(architecture.byte_order == std::endian::big);
  check_refused({"report", scratch / "core"}, "unknown system");
}

// Two threads and two mappings, in the layouts of FreeBSD's headers.
std::string freebsd_core() {
  std::string notes;
  std::string info;
  store(info, 0, 1);
  store(info, 8, uint64_t{120});
  store(info, 16, std::to_array("daemon"));
  store(info, 33, std::to_array("daemon --serve"));
  store(info, 116, 4321);
  append_note(notes, {"FreeBSD", NT_PRPSINFO, info});
  for (const int tid : {100001, 100002}) {
    std::string status;
    append(status, std::array<uint64_t, 4>{1, 224, 176, 512});
    append(status, std::array{1400097, 11, tid, 0});
    for (uint64_t slot = 0; slot < 22; ++slot)
      append(status, slot == 17 ? uint64_t{0x400010} : slot);
    append_note(notes, {"FreeBSD", NT_PRSTATUS, status});
    append_note(notes, {"FreeBSD", NT_PRFPREG, std::string(512, '\0')});
    append_note(notes, {"FreeBSD", 7, fmt::format("worker-{}", tid % 10) + std::string(16, '\0')});
  }
  std::string map;
  append(map, 1160);
  for (const auto& [start, type, path] :
       {std::tuple(0x400000UL, 2, "/usr/bin/daemon"), std::tuple(0x800000UL, 1, "")}) {
    std::string entry;
    append(entry, std::array{160, type});
    append(entry, std::array{start, start + 0x1000});
    store(entry, 56, type == 2 ? 5 : 3);
    entry.resize(136);
    (entry += path).resize(160);
    map += entry;
  }
  append_note(notes, {"FreeBSD", 10, map});

  std::string core;
  append(core,
         Elf64_Ehdr{{0x7f, 'E', 'L', 'F', ELFCLASS64, ELFDATA2LSB, EV_CURRENT, ELFOSABI_FREEBSD},
                    ET_CORE,
                    EM_X86_64,
                    EV_CURRENT,
                    0,
                    64,
                    0,
                    0,
                    64,
                    56,
                    2,
                    0,
                    0,
                    0});
  append(core, Elf64_Phdr{PT_NOTE, PF_R, 176, 0, 0, notes.size(), 0, 4});
  append(core, Elf64_Phdr{PT_LOAD, PF_R | PF_W, 0x1000, 0x800000, 0, 0x1000, 0x1000, 0x1000});
  (core += notes).resize(0x1000);
  return core + pattern(0x1000, 1);
}

TEST_CASE("a FreeBSD core is read as gdb and lldb read it", "[elf][debuggers]") {
  const Scratch scratch;
  write_file(scratch / "core", freebsd_core());
  const Snapshot snapshot = Snapshot::open(scratch / "core");
  const Json process = memimg_json({"info", scratch / "core"})["processes"][0];
  CHECK(process["pid"] == 4321);
  CHECK(process["command_line"] == "daemon --serve");
  CHECK(
      process["threads"] ==
      Json::parse(
          R"([{"tid":100001,"name":"worker-1","signal":11},{"tid":100002,"name":"worker-2","signal":0}])"));
  CHECK(
      contains(memimg({"maps", scratch / "core"}), "000000400000-000000401000 r-xp 00000000 file"));
  CHECK(memimg({"read", scratch / "core", "0x800000", "8", "--raw"}) == pattern(8, 1));
  check_refused({"core", scratch / "core", "-o", scratch / "again"}, "FreeBSD");

  NEEDS("gdb-multiarch", "lldb");
  // Debian builds gdb without FreeBSD's registers and mappings, but its BFD reads the rest.
  const std::string by_gdb = gdb(
      {}, {"set osabi GNU/Linux", "core-file " + scratch / "core", "info threads", "x/gx 0x800000"},
      "gdb-multiarch");
  const std::string by_lldb = run({"lldb", "-b", "-c", scratch / "core", "-o", "thread list", "-o",
                                   "register read rip rdi rsp rbx"})
                                  .out;
  INFO(by_gdb << by_lldb);
  for (const std::string fact : {"daemon --serve", "SIGSEGV", "100002"})
    CHECK(contains(by_gdb, fact));
  CHECK(contains(by_gdb, fmt::format("{:016x}", pattern_word(1, 0))));
  const std::string& ours = snapshot.process().threads[0].registers[0].contents;
  const auto slot = [&](size_t index) {
    return fmt::format("{:016x}", load<uint64_t>(ours, 8 * index));
  };
  CHECK(matches(by_lldb, R"( r\w\w = 0x(\w+))") == Words{slot(16), slot(14), slot(19), slot(5)});
  CHECK(matches(by_lldb, R"(tid = (\d+))") == Words{"100001", "100002"});
  CHECK(contains(by_lldb, "worker-2"));
}

}  // namespace
}  // namespace memimg::test
