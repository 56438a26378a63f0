#include <unistd.h>

#include <memimg/scratch_directory.h>

#include "test/support/mounts.h"

namespace memimg::test {
namespace {

// Returns the path of a scratch directory whose owner has died.
std::string abandon_scratch_in(const Scratch& parent) {
  const Child tool({"env", "TMPDIR=" + parent.path(), built("memimg"), "gdb", "-"});
  // It makes its directory, and then waits for a core on its input.
  Words names;
  REQUIRE(eventually([&] {
    names = list_directory(parent.path());
    return names.size() == 1 && status_of(parent / (names[0] + "/files"));
  }));
  std::string path = parent / names[0];
  const ScratchDirectory meanwhile(parent.path());
  REQUIRE(status_of(path));
  return path;
}

TEST_CASE("a scratch directory is swept away once its owner has died, and only then", "[util]") {
  const Scratch parent;
  const Scratch elsewhere;
  const std::string abandoned = abandon_scratch_in(parent);
  write_file(abandoned + "/files/core", "memory");
  write_file(elsewhere / "linked", "");
  REQUIRE(symlink(elsewhere.path().c_str(), (abandoned + "/link").c_str()) == 0);
  const ScratchDirectory next(parent.path());
  CHECK(list_directory(parent.path()) == Words{name_of(next.path())});
  CHECK(status_of(elsewhere / "linked"));
}

TEST_CASE("a sweep leaves what only looks like a scratch directory", "[util]") {
  const Scratch parent;
  const Scratch elsewhere;
  write_file(elsewhere / "linked", "");
  const std::string ours = parent / "memimg-scratch-00000000-";
  shell(R"(mkdir -m 700 "$1"backups; mkdir -m 755 "$1"shared; ln -s "$2" "$1"linked
           [ `id -u` != 0 ] || install -d -m 700 -o 1 "$1"theirs)",
        {ours, elsewhere.path()});
  const Words before = list_directory(parent.path());
  REQUIRE(mkdir((ours + "reboot").c_str(), 0700) == 0);
  ScratchDirectory(parent.path()).remove();
  CHECK(list_directory(parent.path()) == before);
  CHECK(status_of(elsewhere / "linked"));
}

TEST_CASE("a sweep does not enter a mount", "[util]") {
  NEEDS("namespaces");
  const Scratch parent;
  const Scratch precious;
  write_file(precious / "file", "");
  const std::string point = abandon_scratch_in(parent) + "/files";
  make_mounts_private();
  REQUIRE(mount(precious.path().c_str(), point.c_str(), nullptr, MS_BIND, nullptr) == 0);
  ScratchDirectory(parent.path()).remove();
  umount2(point.c_str(), MNT_DETACH);
  CHECK(status_of(precious / "file"));
}

}  // namespace
}  // namespace memimg::test
