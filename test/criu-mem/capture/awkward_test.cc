// Targets, names and surroundings that trip up other tools.
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#include <csignal>

#include <memimg/checkpoint.h>

#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

#define PLAIN_AND_LIVE() GENERATE(as<std::string>(), "--no-sync", "--live")

TEST_CASE("the main thread has exited and a worker lives", "[capture][kernels]") {
  const std::string mode = PLAIN_AND_LIVE();
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(8 * kPage, 1);
  puppet.order(kExitMain);
  REQUIRE(eventually([&] { return state_of(puppet.pid()) == 'Z'; }));
  memimg({"dump", puppet.id(), "-D", scratch / "1", mode});
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  CHECK(CoreFile(scratch / "core").notes(NT_PRSTATUS).size() == 1);
  CHECK(compare(CoreFile(scratch / "core").read(range), pattern(range.size(), 1)) == "same");
  CHECK(memimg_json({"info", scratch / "1"})["processes"][0]["program"] == built("puppet"));
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("2,000 threads", "[capture]") {
  const std::string mode = PLAIN_AND_LIVE();
  const Scratch scratch;
  Puppet puppet;
  puppet.order(kStartThreads, {kInFutex, 2000});
  await_rest(puppet.pid());
  memimg({"dump", puppet.id(), "-D", scratch / "1", mode});
  const Json threads = memimg_json({"report", scratch / "1"})["threads"];
  CHECK(threads.size() == 2001);
  CHECK(contains(threads[2000].dump(), "\"block\""));
  CHECK(puppet.order(kInterruptions, {kInFutex}) == 0);
}

TEST_CASE("65,000 mappings, and a core of more segments than ELF's count can hold", "[capture]") {
  const std::string mode = PLAIN_AND_LIVE();
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(65'000 * kPage);
  puppet.fill(pages(range, 64'998), 3);
  puppet.order(kStripe, {range.start.value(), range.size(), kPage});
  // A gap in a mapping makes two segments of it, and a damaged page is never filled with zeros.
  const Range holed = puppet.map_filled(1200 * kPage, 1);
  memimg({"dump", puppet.id(), "-D", scratch / "1", mode});
  const size_t stored = read_file(scratch / "1/pages-1.img").find(puppet.memory(holed));
  REQUIRE(stored != std::string::npos);
  for (uint64_t page = 1; page < 1200; page += 2)
    File::open(scratch / "1/pages-1.img", O_WRONLY)
        .write_at(stored + page * kPage, bytes_of("damage"));
  memimg({"core", scratch / "1", "-o", scratch / "core", "--salvage"});
  const CoreFile core(scratch / "core");
  CHECK(compare(core.read(pages(range, 64'998)), pattern(kPage, 3)) == "same");
  CHECK(core.load_at(pages(holed, 1).start) == nullptr);
  CHECK(core.loads().size() > PN_XNUM);
  CHECK(Snapshot::open(scratch / "core").process().mappings.size() > PN_XNUM);
}

TEST_CASE("memory that cannot be had is reported, and all else is there", "[capture][kernels]") {
  const std::string mode = PLAIN_AND_LIVE();
  const Disabled disabled(GENERATE("", "pagemap-scan"));
  const Scratch scratch;
  Puppet puppet;
  Range range = puppet.map_filled(3 * kPage, 1);
  std::string phrase;
  SECTION("past the end of a file") {
    write_file(scratch / "short", pattern(kPage, 1));
    range = puppet.map(3 * kPage, MAP_PRIVATE, puppet.open(scratch / "short"));
    puppet.fill(pages(range, 0), 1);
    phrase = "past the end";
  }
  SECTION("a guard region") {
    NEEDS("guard-regions");
    puppet.advise(pages(range, 1), 102);
    phrase = "0x";
  }
  SECTION("the target's own userfaultfd") {
    const int64_t descriptor = puppet.try_call(SYS_userfaultfd, 0);
    NEEDS_AS_TRIED("userfaultfd", descriptor >= 0);
    puppet.advise(pages(range, 1), MADV_DONTNEED);
    uffdio_api api{UFFD_API, 0, 0};
    uffdio_register request{{range.start.value(), range.size()}, UFFDIO_REGISTER_MODE_MISSING, 0};
    puppet.call(SYS_ioctl, descriptor, UFFDIO_API, puppet.put(text_of(object_bytes(api))));
    puppet.call(SYS_ioctl, descriptor, UFFDIO_REGISTER, puppet.put(text_of(object_bytes(request))));
    phrase = "userfaultfd";
  }
  SECTION("secret memory") {
    const int64_t descriptor = puppet.try_call(SYS_memfd_secret, 0);
    NEEDS_AS_TRIED("memfd_secret", descriptor >= 0);
    puppet.call(SYS_ftruncate, descriptor, kPage);
    puppet.call(SYS_mmap, pages(range, 1).start, kPage, PROT_READ | PROT_WRITE,
                MAP_SHARED | MAP_FIXED, descriptor, 0);
    puppet.fill(pages(range, 1), 5);
    phrase = "to the kernel";
  }
  memimg({"dump", puppet.id(), "-D", scratch / "1", "--all", mode});
  check_refused({"read", scratch / "1", hex(range.start), std::to_string(range.size())},
                hex(pages(range, 1).start) + " is missing");
  CHECK(contains(try_memimg({"read", scratch / "1", hex(pages(range, 1).start), "1"}).err, phrase));
  memimg({"core", scratch / "1", "-o", scratch / "core", "--all"});
  const CoreFile core(scratch / "core");
  const GElf_Phdr* gap = core.load_at(pages(range, 1).start);
  CHECK((gap == nullptr || gap->p_filesz == 0));
  CHECK(compare(core.read(pages(range, 0)), pattern(kPage, 1)) == "same");
}

TEST_CASE("hostile names stay data", "[capture][machines]") {
  const std::string name =
      GENERATE("two words", "new\nline", "quote\"'$(reboot)", "escape\x1b[31m\xc2\x9b",
               "bad\xff\xfe", "back\\012slash", "real (deleted)");
  const Scratch scratch;
  shell(R"(cp "$1" "$2")", {built("puppet"), scratch / name});
  Puppet puppet({"env", "LONG=" + std::string(100'000, 'x')}, ".", scratch / name);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  const MappedFile& program = snapshot.files().at(snapshot.process().program.value());
  CHECK(program.path == scratch / name);
  CHECK(program.kind == MappingKind::kFile);
  CHECK(snapshot.process().name == name.substr(0, 15));
  check_matches(snapshot, truth_of(puppet.pid()));
  for (const std::string command : {"info", "maps", "report"}) {
    const std::string text = memimg({command, scratch / "1"});
    CHECK(std::ranges::all_of(
        text, [](char byte) { return byte == '\n' || (byte >= ' ' && byte <= '~'); }));
    CHECK_FALSE(contains(text, "new\n"));
    CHECK(memimg_json({command, scratch / "1"}).is_object());
  }
  if (can_test({"gdb"}))
    CHECK(
        contains(memimg({"gdb", scratch / "1", "--", "-nx", "-batch", "-ex", "bt"}), " in main ("));
}

TEST_CASE("directories with a trailing slash, through a link, or on another filesystem",
          "[capture]") {
  const Scratch scratch;
  const ScratchDirectory elsewhere("/dev/shm");
  Puppet puppet;
  shell(R"(cd "$1"; mkdir -p deep/er empty; ln -s deep/er link)", {scratch.path()});
  memimg({"dump", puppet.id(), "-D", scratch / "empty/"});
  memimg({"dump", puppet.id(), "-D", scratch / "link/2/", "--parent", scratch / "empty//"});
  memimg({"dump", puppet.id(), "-D", elsewhere.path() + "/3", "--parent", scratch / "link/2"});
  CHECK(Snapshot::open(elsewhere.path() + "/3/").chain().size() == 3);
  memimg({"prune", elsewhere.path() + "/3", "--keep", "1"});
  check_matches(Snapshot::open(elsewhere.path() + "/3"), truth_of(puppet.pid()));
}

TEST_CASE("a target in its own namespaces opens after it is gone", "[capture][debuggers]") {
  NEEDS("root", "gdb", "namespaces", "user-namespaces");
  const Scratch scratch;
  Words command{"unshare", "--user", "--map-root-user", "--pid",
                "--mount", "--fork", "--kill-child",    "sh"};
  command.insert(command.end(),
                 {"-ec", R"(mount -t tmpfs none "$0"; cp "$1" "$0/inside"; exec "$0/inside")",
                  scratch.path(), built("debuggee")});
  std::string inner;
  {
    const Child container(command);
    REQUIRE(container.receive(1) == "\n");
    inner = matches(proc_file(container.pid(), fmt::format("task/{}/children", container.pid())),
                    R"((\d+))")
                .at(0);
    await_rest(std::stoi(inner));
    memimg({"dump", inner, "-D", scratch / "1", "--with-files", PLAIN_AND_LIVE()});
  }
  CHECK(Snapshot::open(scratch / "1").process(std::stoi(inner)).pid == 1);
  const std::string output = memimg(
      {"gdb", scratch / "1", "--", "-nx", "-batch", "-ex", "thread apply all -q p thread_tag"});
  CHECK(matches(output, R"(\$\d = (\d+))") == Words{"202", "101", "1"});
}

TEST_CASE("an ordinary user dumps their own process, and is told why not another's", "[capture]") {
  NEEDS("root", "setpriv");
  const Scratch scratch;
  shell(R"(cp "$2" "$3" "$1"; chmod -R a+rwX "$1")",
        {scratch.path(), built("memimg"), built("puppet")});
  const auto as_nobody = [&](Words command) {
    command.insert(command.begin(),
                   {"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"});
    return command;
  };
  Puppet puppet(as_nobody({}), "/", scratch / "puppet");
  const Range memfd = puppet.map_memfd(4 * kPage);
  const Range shared = puppet.map(2 * kPage, MAP_SHARED | MAP_ANONYMOUS);
  puppet.fork_filling(memfd, 3);
  puppet.fill(pages(shared, 0), 5);
  const Outcome own = run(
      as_nobody({scratch / "memimg", "dump", puppet.id(), "-D", scratch / "1", PLAIN_AND_LIVE()}));
  INFO(own.err);
  REQUIRE(own.status == 0);
  CHECK(contains(own.err, "only root can open"));
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  for (const Range& range : {memfd, pages(shared, 0)})
    CHECK(compare(read_memory(snapshot, range), puppet.memory(range)) == "same");
  check_throws(ErrorCode::kMissingMemory, [&] { read_memory(snapshot, pages(shared, 1)); });

  const Puppet roots;
  const Outcome other =
      run(as_nobody({scratch / "memimg", "dump", roots.id(), "-D", scratch / "2"}));
  CHECK(other.status == 1);
  CHECK(contains(other.err, "no permission to trace process " + roots.id()));
}

// Holds a process in a new control group.
class Group {
 public:
  Group(const Words& roots, const std::string& marker) {
    for (const std::string& root : roots) {
      const std::string path = fmt::format("{}/memimg-test-{}", root, getpid());
      if (!path_.empty() || !status_of(root + "/cgroup.procs") || mkdir(path.c_str(), 0755) != 0)
        continue;
      status_of(fmt::format("{}/{}", path, marker)) ? void(path_ = path)
                                                    : void(rmdir(path.c_str()));
    }
  }
  Group(const Group&) = delete;
  Group& operator=(const Group&) = delete;
  ~Group() {
    if (exists()) eventually([&] { return rmdir(path_.c_str()) == 0; });
  }

  bool exists() const { return !path_.empty(); }
  std::string file(const std::string& name) const { return path_ + "/" + name; }

 private:
  std::string path_;
};

TEST_CASE("a process in a frozen cgroup is dumped and stays frozen", "[capture]") {
  const Group group({"/sys/fs/cgroup", "/sys/fs/cgroup/unified"}, "cgroup.freeze");
  NEEDS_AS_TRIED("cgroups", group.exists());
  const Scratch scratch;
  Puppet puppet;
  const auto is_frozen = [&] {
    return contains(read_file(group.file("cgroup.events")), "frozen 1");
  };
  write_file(group.file("cgroup.procs"), puppet.id());
  write_file(group.file("cgroup.freeze"), "1");
  REQUIRE(eventually(is_frozen));
  memimg({"dump", puppet.id(), "-D", scratch / "1", PLAIN_AND_LIVE()});
  CHECK(eventually(is_frozen));
  check_matches(Snapshot::open(scratch / "1"), truth_of(puppet.pid()));
  write_file(group.file("cgroup.freeze"), "0");
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("memimg works in 128 MiB on a larger process", "[capture][unsanitized]") {
  const Group group({"/sys/fs/cgroup/memory"}, "memory.limit_in_bytes");
  const Group unified({"/sys/fs/cgroup"}, "memory.max");
  NEEDS_AS_TRIED("cgroups", group.exists() || unified.exists());
  write_file(group.exists() ? group.file("memory.limit_in_bytes") : unified.file("memory.max"),
             "128M");
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(400 * kMiB, 1);
  shell(
      R"(echo $$ > "$1"; cd "$2"; "$3" dump $4 -D 1 --live --no-sync; "$3" dump $4 -D 2 --parent 1 --compress --no-sync; "$3" core 2 -o core)",
      {(group.exists() ? group : unified).file("cgroup.procs"), scratch.path(), built("memimg"),
       puppet.id()});
  const Range last = pages(range, range.size() / kPage - 1);
  CHECK(compare(CoreFile(scratch / "core").read(last), puppet.memory(last)) == "same");
}

TEST_CASE("a slow or closed pipe does not hold the target", "[capture]") {
  Puppet puppet;
  const Range range = puppet.map_filled(8 * kMiB, 2);
  const Words arguments =
      GENERATE_COPY(Words{"core", "PID", "-o", "-"}, Words{"read", "PID", hex(range.start), "8M"},
                    Words{"grep", "-x", "00", "PID"});
  Words command{built("memimg")};
  std::ranges::replace_copy(arguments, std::back_inserter(command), std::string("PID"),
                            puppet.id());
  const Child stalled(command);
  REQUIRE(stalled.receive(10).size() == 10);
  CHECK(status_field(puppet.pid(), "TracerPid") == "0");
  CHECK(state_of(stalled.pid()) != 'Z');

  command.insert(command.begin(), {"sh", "-c", R"({ "$@"; echo $? >&2; } | head -c 1)", "sh"});
  const std::string ending = run(command).err;
  CHECK((ending == "141\n" || ending.ends_with("Broken pipe\n1\n")));
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

}  // namespace
}  // namespace memimg::test
