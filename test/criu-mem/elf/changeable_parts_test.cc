// Other programs' cores that leave out pages which the process has changed.
#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// Calls `edit` on each PT_LOAD of a core.
void edit_loads(const std::string& path, const std::function<void(Elf64_Phdr&)>& edit) {
  std::string core = read_file(path);
  const auto header = load<Elf64_Ehdr>(core, 0);
  for (size_t i = 0; i < header.e_phnum; ++i) {
    const size_t at = header.e_phoff + i * sizeof(Elf64_Phdr);
    auto segment = load<Elf64_Phdr>(core, at);
    if (segment.p_type == PT_LOAD) edit(segment);
    store(core, at, segment);
  }
  write_file(path, core);
}

bool holds(const Elf64_Phdr& segment, Address address) {
  return Range::of(Address(segment.p_vaddr), segment.p_memsz).contains(address);
}

std::string gcore_of(const Child& process, const Scratch& scratch, const Words& settings = {}) {
  Words commands = settings;
  commands.push_back("gcore " + scratch / "core");
  gdb({"-p", process.id()}, commands);
  return scratch / "core";
}

// What test/targets/hider.c prints: a changed variable, a relocated pointer and a constant.
std::vector<Address> addresses_from(const Child& hider) {
  std::vector<Address> addresses;
  for (const std::string& word : matches(hider.receive_line(), R"(0x(\w+))"))
    addresses.emplace_back(std::stoull(word, nullptr, 16));
  return addresses;
}

// The source, and what memimg makes of it.
Words with_its_copies(const std::string& core, const Scratch& scratch) {
  memimg({"import", core, "-D", scratch / "imported", "--no-sync"});
  memimg({"core", core, "-o", scratch / "again"});
  return {core, scratch / "imported", scratch / "again"};
}

TEST_CASE("a module's file does not stand in for variables or relocations that a core lacks",
          "[elf][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  const Child hider({built("hider")});
  std::vector<Address> addresses = addresses_from(hider);
  const Address constant = addresses.at(2);
  addresses.pop_back();

  const std::string like = GENERATE("gcore", "the kernel", "gcore with no headers");
  CAPTURE(like);
  if (like == "gcore with no headers")
    shell(R"(echo 0x3 > "/proc/$1/coredump_filter")", {hider.id()});
  const bool has_empty_segments = like == "the kernel";
  const std::string core =
      gcore_of(hider, scratch, {has_empty_segments ? "set dump-excluded-mappings on" : "echo"});
  edit_loads(core, [&](Elf64_Phdr& segment) {
    if (holds(segment, addresses[0]) || holds(segment, addresses[1])) segment.p_filesz = 0;
  });

  for (const std::string& source : with_its_copies(core, scratch)) {
    CAPTURE(source);
    for (const Address address : addresses)
      check_throws(ErrorCode::kMissingMemory,
                   [&] { read_memory(Snapshot::open(source), Range::of(address, 8)); });
    const Range range = Range::of(constant, 8);
    CHECK(read_memory(Snapshot::open(source), range) == memory_of(hider.pid(), range));
  }
  if (like == "gcore") CHECK(contains(memimg_gdb(core, {"p variables[16384]"}), "Cannot access"));
}

TEST_CASE("a module's file does not stand in for constants that the loader relocates",
          "[elf][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  const Child hider({built("hider-textrel")});
  const Address pointer = addresses_from(hider).at(1);
  check_refused({"read", gcore_of(hider, scratch), hex(pointer), "8"}, "missing");
}

TEST_CASE("a data file does not stand in for the rest of a writable mapping that is partly saved",
          "[elf][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  write_file(scratch / "data", pattern(2 * kPage, 1));
  Puppet puppet;
  const int descriptor = puppet.open(scratch / "data");
  const Range written = puppet.map(2 * kPage, MAP_PRIVATE, descriptor);
  const Range clean = puppet.map(2 * kPage, MAP_PRIVATE, descriptor, PROT_READ);
  puppet.fill(written, 2);
  const std::string core = gcore_of(puppet, scratch);
  edit_loads(core, [&](Elf64_Phdr& segment) {
    if (holds(segment, written.start)) segment.p_filesz = segment.p_memsz = kPage;
  });
  for (const std::string& source : with_its_copies(core, scratch)) {
    CAPTURE(source);
    const Snapshot snapshot = Snapshot::open(source);
    CHECK(read_memory(snapshot, pages(written, 0)) == puppet.memory(pages(written, 0)));
    check_throws(ErrorCode::kMissingMemory, [&] { read_memory(snapshot, pages(written, 1)); });
    // Nothing shows that this mapping was not written to.
    CHECK(read_memory(snapshot, clean) == puppet.memory(clean));
    CHECK(contains(Json(snapshot.warnings(0, clean)).dump(), scratch / "data"));
  }
}

}  // namespace
}  // namespace memimg::test
