// Shared memory in live dumps: what is tracked, and each way to write that its page tables hide.
#include <sys/shm.h>
#include <sys/wait.h>
#include <sys/xattr.h>

#include <csignal>
#include <thread>

#include "criu-mem/capture/tracking/tripwire.h"
#include "test/support/tracking.h"

#define NEEDS_SHARED_TRACKING() NEEDS("root", "write-protection", "btf")

namespace memimg::test {
namespace {

// Enough to be tracked, and for a disturbance to be worth another pass.
constexpr uint64_t kObjectBytes = 34 * kMiB;

// A puppet with a large shared object, all but the last MiB of which has pages.
struct Sharer {
  explicit Sharer(const std::string& kind) {
    if (kind == "anonymous") range = puppet.map(kObjectBytes, MAP_SHARED | MAP_ANONYMOUS);
    if (kind == "SysV") range = puppet.map_sysv(kObjectBytes);
    if (kind == "memfd" || kind == "named") {
      const std::string path = fmt::format("/dev/shm/memimg-test-{}", puppet.pid());
      descriptor =
          static_cast<int>(kind == "memfd" ? puppet.call(SYS_memfd_create, puppet.put("heap"), 0)
                                           : puppet.call(SYS_openat, AT_FDCWD, puppet.put(path),
                                                         O_RDWR | O_CREAT, 0600));
      if (kind == "named") name = path;
      puppet.call(SYS_ftruncate, descriptor, kObjectBytes);
      range = puppet.map(kObjectBytes, MAP_SHARED, descriptor);
    }
    puppet.fill({range.start, range.end - kMiB}, 1);
  }
  Sharer(const Sharer&) = delete;
  Sharer& operator=(const Sharer&) = delete;
  ~Sharer() { unlink(name.c_str()); }

  File open(int flags = O_RDONLY) const {
    return File::open(fmt::format("/proc/{}/map_files/{:x}-{:x}", puppet.pid(), range.start.value(),
                                  range.end.value()),
                      flags);
  }

  // From the object itself, which leaves the puppet's page tables as they are.
  void check_is_in(const StoreResult& result) const {
    check_matches(Snapshot::open(result.directory),
                  {{range, open().read_string_at(0, range.size())}});
  }

  Puppet puppet;
  Range range;
  int descriptor = -1;
  std::string name;
};

// A mapping of the object in this process, which is not in the dump.
class Outsider {
 public:
  explicit Outsider(const Sharer& sharer)
      : bytes_(static_cast<char*>(mmap(nullptr, kObjectBytes, PROT_READ | PROT_WRITE, MAP_SHARED,
                                       sharer.open(O_RDWR).descriptor(), 0))) {}
  Outsider(const Outsider&) = delete;
  Outsider& operator=(const Outsider&) = delete;
  ~Outsider() { munmap(bytes_, kObjectBytes); }

  void change(uint64_t page) const { ++bytes_[page * kPage]; }

 private:
  char* bytes_;
};

TEST_CASE("the freeze reads only what was written of shared memory", "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  const Scratch scratch;
  Sharer sharer(GENERATE("anonymous", "SysV", "memfd", "named"));
  sharer.puppet.fork_filling(pages(sharer.range, 9), 3);
  const WatchedDump dump = dump_closely(sharer.puppet, scratch / "1");
  CHECK(dump.result.warnings == Words{});
  CHECK(dump.read_while_frozen < kObjectBytes / 8);
  sharer.check_is_in(dump.result);
  CHECK(flistxattr(sharer.open().descriptor(), nullptr, 0) == 0);
  CHECK(matches(proc_file(sharer.puppet.pid(), "smaps"), " (u[mw]) ").empty());
}

TEST_CASE("a dump beside a watch takes its marks on shared memory for no pages",
          "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  const Scratch scratch;
  Sharer sharer("anonymous");
  sharer.puppet.advise(sharer.range, MADV_DONTNEED);
  watch_closely(sharer.puppet, scratch / "store", 1, [&](int /*number*/, const StoreResult& first) {
    const Disabled disabled(GENERATE("", "pagemap-scan"));
    CHECK(dump(sharer.puppet.pid(), scratch / "plain").pages_stored == first.pages_stored);
  });
  const std::string smaps = proc_file(sharer.puppet.pid(), "smaps");
  const std::string entry =
      smaps.substr(smaps.find(fmt::format("{:x}-", sharer.range.start.value())), 400);
  CHECK(matches(entry, R"(\nRss: +(\d+) kB)") == Words{"0"});
}

// Each changes the page `page` of the object, or those near it, and leaves no mapping to show for
// it.
using Change = void (*)(Sharer&, uint64_t page);
const std::map<std::string, Change> kChanges{
    {"a write", [](Sharer& s, uint64_t page) { s.puppet.fill(pages(s.range, page), 3); }},
    {"a write to a hole",
     [](Sharer& s, uint64_t page) {
       s.puppet.fill(Range::of(s.range.end - page * kPage, kPage), 3);
     }},
    {"a write whose entry is dropped",
     [](Sharer& s, uint64_t page) {
       s.puppet.fill(pages(s.range, page), 3);
       s.puppet.advise(pages(s.range, page), MADV_DONTNEED);
     }},
    {"a write whose page table is dropped",
     [](Sharer& s, uint64_t page) {
       s.puppet.fill(Range::of(s.range.start, 4 * kMiB), 2 * page + 1);
       s.puppet.advise(Range::of(s.range.start, 4 * kMiB), MADV_DONTNEED);
     }},
    {"a hole that is read again",
     [](Sharer& s, uint64_t page) {
       s.puppet.advise(pages(s.range, page), MADV_REMOVE);
       s.puppet.order(kTouch, {pages(s.range, page).start.value()});
     }},
    {"a child that exits",
     [](Sharer& s, uint64_t page) {
       const int child = s.puppet.fork_filling(pages(s.range, page), 3);
       kill(child, SIGKILL);
       s.puppet.call(SYS_wait4, child, 0, 0, 0);
     }},
    {"a copy made by mremap",
     [](Sharer& s, uint64_t page) {
       const Address copy(
           s.puppet.call(SYS_mremap, pages(s.range, page).start, 0, kPage, MREMAP_MAYMOVE));
       s.puppet.fill(Range::of(copy, kPage), 3);
       s.puppet.call(SYS_munmap, copy, kPage);
     }},
    {"a mapping that moves and comes back",
     [](Sharer& s, uint64_t page) {
       const Range aside = s.puppet.map(kObjectBytes);
       const int how = MREMAP_MAYMOVE | MREMAP_FIXED;
       s.puppet.call(SYS_mremap, s.range.start, kObjectBytes, kObjectBytes, how, aside.start);
       s.puppet.fill(pages(aside, page), 3);
       s.puppet.call(SYS_mremap, aside.start, kObjectBytes, kObjectBytes, how, s.range.start);
     }},
    {"another process's mapping", [](Sharer& s, uint64_t page) { Outsider(s).change(page); }},
    {"another process's write",
     [](Sharer& s, uint64_t page) {
       s.open(O_RDWR).write_at(page * kPage + 5, bytes_of("changed"));
     }},
    {"its own write",
     [](Sharer& s, uint64_t page) {
       if (s.descriptor < 0) return s.puppet.fill(pages(s.range, page), 3);
       s.puppet.call(SYS_pwrite64, s.descriptor, s.puppet.put("changed"), 7, page * kPage);
     }},
    {"a truncation that is undone",
     [](Sharer& s, uint64_t page) {
       s.open(O_RDWR).truncate(kObjectBytes - kMiB - page * kPage - 9);
       s.open(O_RDWR).truncate(kObjectBytes);
     }},
};

TEST_CASE("no change to shared memory between checkpoints is missed", "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  const std::string kind = GENERATE("anonymous", "memfd", "SysV", "named");
  if (kind != "memfd" && repetitions(100) < 20) return;
  const Scratch scratch;
  Sharer sharer(kind);
  auto next = kChanges.begin();
  std::string last;
  watch_closely(sharer.puppet, scratch.path(), static_cast<int>(kChanges.size()) + 1,
                [&](int number, const StoreResult& result) {
                  CAPTURE(kind, last);
                  CHECK(result.warnings == Words{});
                  sharer.check_is_in(result);
                  if (next == kChanges.end()) return;
                  last = next->first;
                  (next++)->second(sharer, 10 + number);
                });
}

TEST_CASE("no change to shared memory during a pass is missed", "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  const Scratch scratch;
  Sharer sharer("memfd");
  uint64_t page = 10;
  int skipped = 0;
  for (const auto& [what, change] : kChanges) {
    if (skipped++ % stride() != 0) continue;
    CAPTURE(what);
    // Once all of it has been read, in every pass that reads it all.
    int changes = 0;
    const WatchedDump dump = dump_closely(
        sharer.puppet, scratch / what, [&, apply = change](uint64_t done, uint64_t total) {
          if (done == total && total >= kObjectBytes - 2 * kMiB &&
              contains(proc_file(sharer.puppet.pid(), "smaps"), " uw")) {
            apply(sharer, ++page);
            ++changes;
          }
          return true;
        });
    CHECK(changes > 0);
    sharer.check_is_in(dump.result);
    CHECK(contains(Json(dump.result.warnings).dump(), "in every try") ==
          (dump.read_while_frozen > kObjectBytes / 2));
    shell("rm -r \"$1\"", {dump.result.directory});
  }
}

TEST_CASE("a write is seen though its process has exited or unmapped the object since",
          "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  const Scratch scratch;
  Sharer sharer("memfd");
  const Range second = sharer.puppet.map(kObjectBytes, MAP_SHARED, sharer.descriptor);
  const int child = sharer.puppet.fork_filling();
  watch_closely(
      sharer.puppet, scratch.path(), 4,
      [&](int number, const StoreResult& result) {
        CHECK(result.warnings == Words{});
        sharer.check_is_in(result);
        if (number <= 2) {
          iovec from{&number, sizeof number};
          iovec to{pointer_to(pages(second, number).start.value()), sizeof number};
          REQUIRE(process_vm_writev(child, &from, 1, &to, 1, 0) > 0);
        }
        if (number == 2) {
          kill(child, SIGKILL);
          sharer.puppet.call(SYS_wait4, child, 0, 0, 0);
        } else if (number == 3) {
          sharer.puppet.fill(pages(second, number), 5);
          sharer.puppet.call(SYS_munmap, second.start, second.size());
        }
      },
      /*tree=*/true);
}

TEST_CASE("shared memory that cannot be tracked is compared, with the reason",
          "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  const Scratch scratch;
  Sharer sharer("memfd");
  const std::string reason = GENERATE("not in the dump", "pinned", "pinned its pages", "only root",
                                      "cannot mark", "page tables");
  std::optional<Outsider> outsider;
  if (reason == "not in the dump") outsider.emplace(sharer);
  if (reason == "pinned")
    sharer.puppet.call(SYS_io_setup, 1, sharer.puppet.put(std::string(8, '\0')));
  if (reason == "pinned its pages") {
    NEEDS("io_uring");
    // By a child that no longer maps it.
    sharer.puppet.advise(sharer.range, MADV_DONTFORK);
    const int ring = static_cast<int>(
        sharer.puppet.call(SYS_io_uring_setup, 1, sharer.puppet.put(std::string(120, '\0'))));
    sharer.puppet.fork_filling();
    sharer.puppet.call(SYS_close, ring);
  }
  const Disabled disabled(reason == "only root" ? "bpf" : "");
  const std::array<uint32_t, 5> own_capabilities{0x0200'0000, 1};
  if (reason == "cannot mark") {
    REQUIRE(fsetxattr(sharer.open().descriptor(), "security.capability", &own_capabilities,
                      sizeof own_capabilities, 0) == 0);
  }
  for (int i = 0; reason == "page tables" && i < 32; ++i)
    sharer.puppet.map(kObjectBytes, MAP_SHARED, sharer.descriptor);

  const WatchedDump dump =
      dump_closely(sharer.puppet, scratch / "1", [&](uint64_t done, uint64_t total) {
        if (outsider && done == total && contains(proc_file(sharer.puppet.pid(), "smaps"), " uw"))
          outsider->change(1);
        return true;
      });
  REQUIRE(dump.result.warnings.size() == 1);
  CHECK(contains(dump.result.warnings[0], reason));
  sharer.check_is_in(dump.result);
  CHECK(fgetxattr(sharer.open().descriptor(), "security.capability", nullptr, 0) ==
        (reason == "cannot mark" ? 20 : -1));
}

TEST_CASE("of two shared objects with one inode number, one is compared", "[capture][kernels]") {
  NEEDS_SHARED_TRACKING();
  NEEDS("namespaces");
  const Scratch scratch;
  const std::string script =
      "for d in a b; do mkdir $d; mount -t tmpfs none $d; : >$d/file; done; exec \"$@\"";
  Puppet puppet({"unshare", "-m", "sh", "-ec", script, "sh"}, scratch.path());
  std::vector<Range> ranges;
  for (const char* path : {"a/file", "b/file"}) {
    const int descriptor = puppet.open(path);
    puppet.call(SYS_ftruncate, descriptor, 8 * kMiB);
    ranges.push_back(puppet.map(8 * kMiB, MAP_SHARED, descriptor));
    puppet.fill(ranges.back(), 2 * ranges.size() + 1);
  }
  const StoreResult result = dump_closely(puppet, scratch / "1").result;
  REQUIRE(result.warnings.size() == 1);
  CHECK(contains(result.warnings[0], "same inode number"));
  for (const Range& range : ranges) check_is_current(result, puppet, range);
}

TEST_CASE("a guard region gets into tracked shared memory at a checkpoint", "[capture]") {
  NEEDS_SHARED_TRACKING();
  NEEDS("guard-regions");
  constexpr uint64_t kInstallGuard = 102;
  const Scratch scratch;
  Sharer sharer("anonymous");
  const Puppet& puppet = sharer.puppet;
  NEEDS_AS_TRIED("shared-guard-regions",
                 puppet.try_call(SYS_madvise, sharer.range.start, kPage, kInstallGuard) == 0);
  const Range page = pages(sharer.range, 9);
  bool has_returned = false;
  watch_closely(puppet, scratch.path(), 12, [&](int number, const StoreResult& /*result*/) {
    if (number == 1) {
      PuppetRequest request{kSystemCall, {SYS_madvise, page.start.value(), kPage, kInstallGuard}};
      puppet.send(text_of(object_bytes(request)));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(30));
    has_returned = state_of(puppet.pid()) == 'S';
  });
  CHECK(has_returned);
  CHECK(puppet.next_answer() == 0);
}

TEST_CASE("a tripwire that is left behind changes nothing for a program that is run from it",
          "[capture]") {
  NEEDS("root", "setpriv");
  const File program(memfd_create("program", 0), "a memfd");
  program.write(bytes_of(read_file("/bin/grep")));
  const File readable = File::open(fmt::format("/proc/self/fd/{}", program.descriptor()));
  const auto capabilities = [&] {
    return shell(
        R"(exec 9<"$1"; setpriv --reuid=65534 --inh-caps=+kill --ambient-caps=+kill /proc/self/fd/9 ^Cap /proc/self/status)",
        {fmt::format("/proc/{}/fd/{}", getpid(), readable.descriptor())});
  };
  const std::string before = capabilities();
  REQUIRE(contains(before, "CapAmb:\t0000000000000020"));
  REQUIRE(set_tripwire(program));
  CHECK(capabilities() == before);
}

}  // namespace
}  // namespace memimg::test
