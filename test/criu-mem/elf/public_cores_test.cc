// Cores that real kernels wrote, of many machines and systems.
#include <csignal>
#include <filesystem>

#include "test/support/debuggers.h"

namespace memimg::test {
namespace {

// Unpacked, by name.
std::map<std::string, std::string> public_cores(const Scratch& scratch) {
  std::map<std::string, std::string> cores;
  for (const auto& entry :
       std::filesystem::recursive_directory_iterator(shared_file("elf-cores"))) {
    if (!entry.is_regular_file()) continue;
    const std::string name = entry.path().stem();
    shell(R"(bzip2 -dcf "$1" >"$2")", {entry.path(), cores[name] = scratch / name});
  }
  return cores;
}

// The matches in what elfutils makes of the notes.
Words decoded_notes(const std::string& core, const std::string& pattern) {
  return matches(output_of({"eu-readelf", "-n", core}), pattern);
}

TEST_CASE("every public core opens, with the threads and memory that elfutils reads", "[elf]") {
  NEEDS("public-files", "eu-readelf", "bzip2");
  const Scratch scratch;
  for (const auto& [name, path] : public_cores(scratch)) {
    CAPTURE(name);
    const Snapshot snapshot = Snapshot::open(path);
    const CoreFile core(path);
    for (const GElf_Phdr& load : core.loads()) {
      const Range range = Range::of(Address(load.p_vaddr), load.p_filesz);
      CHECK(compare(read_memory(snapshot, range), core.read(range)) == "same");
    }
    CHECK(try_memimg({"verify", path}).status == 0);
    // It knows the notes of neither.
    if (contains(name, "netbsd") || contains(name, "mips")) continue;
    Words tids;
    for (const Thread& thread : snapshot.process().threads)
      tids.push_back(std::to_string(thread.tid));
    CHECK(tids == decoded_notes(path, R"(\n    pid: (\d+))"));
    CHECK(std::to_string(snapshot.process().threads[0].signal()) ==
          decoded_notes(path, R"(cursig: (\d+))").at(0));
    for (const std::string& command : decoded_notes(path, R"(fname: ([^,\n]+))"))
      CHECK(snapshot.process().name == command);
  }
}

TEST_CASE("a public core is stored and written again, or else its machine is named",
          "[elf][debuggers]") {
  NEEDS("public-files", "eu-readelf", "bzip2", "gdb-multiarch");
  const Scratch scratch;
  const std::map<std::string, std::string> others{{"backtrace.ppc.core", "ppc"},
                                                  {"backtrace.x32.core", "x32"},
                                                  {"linux-mips64el-gnuabi64", "mips"},
                                                  {"netbsd-core_1lwp_SIGSEGV.amd64", "NetBSD"}};
  for (const auto& [name, path] : public_cores(scratch)) {
    CAPTURE(name);
    if (const auto other = others.find(name); other != others.end()) {
      check_refused({"report", path}, other->second);
      check_refused({"core", path, "-o", scratch / "again"}, other->second);
      check_refused({"core", path, "-o", scratch / "again", "--slim"}, other->second);
      check_refused({"import", path, "-D", scratch / "refused"}, other->second);
    } else if (Snapshot::open(path).process().machine != Machine::kUnknown &&
               !name.starts_with("core_")) {
      memimg({"import", path, "-D", path + ".stored", "--no-sync"});
      memimg({"core", path + ".stored", "-o", scratch / "again"});
      const auto registers = [](const std::string& core) {
        return matches(gdb({"-c", core}, {"thread apply all info all-registers"}, "gdb-multiarch"),
                       R"(\n([a-z0-9_]+  +[-0-9{].*))");
      };
      CHECK(registers(path).size() > 16);
      CHECK(registers(scratch / "again") == registers(path));
      for (const std::string pattern :
           {R"((uid: .*))", R"(\n    pid: (\d+))", R"((    [A-Z_]{4,}: .*))"}) {
        if (name != "linux-arm")
          CHECK(decoded_notes(scratch / "again", pattern) == decoded_notes(path, pattern));
      }
      memimg({"core", path, "-o", scratch / "slim", "--slim"});
      CHECK(memimg_json({"report", scratch / "slim"})["threads"] ==
            memimg_json({"report", path})["threads"]);
    }
  }
}

TEST_CASE("a NetBSD core is read as lldb reads it", "[elf][debuggers]") {
  NEEDS("public-files", "lldb");
  const std::string path = shared_file("elf-cores/lldb/netbsd-core_1lwp_SIGSEGV.amd64.core");
  const std::string by_lldb =
      run({"lldb", "-b", "-c", path, "-o", "thread list", "-o", "x/1gx 0x202000"}).out;
  INFO(by_lldb);
  const Snapshot snapshot = Snapshot::open(path);
  CHECK(matches(by_lldb, R"(Process (\d+))").at(0) == std::to_string(snapshot.process().pid));
  CHECK(matches(by_lldb, R"(tid = (\d+))") ==
        Words{std::to_string(snapshot.process().threads.at(0).tid)});
  CHECK(snapshot.process().threads[0].signal() == SIGSEGV);
  CHECK(contains(
      by_lldb,
      fmt::format("{:016x}",
                  load<uint64_t>(read_memory(snapshot, Range::of(Address(0x202000), 8)), 0))));
  // Its kernel left these zeros off the segment.
  CHECK(read_memory(snapshot, Range::of(Address(0x202ff8), 8)) == std::string(8, '\0'));
}

}  // namespace
}  // namespace memimg::test
