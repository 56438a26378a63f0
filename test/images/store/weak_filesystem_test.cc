// Filesystems that can do less than a disk, through test/targets/weak_fs.c.
#include "criu-mem/operations/on_store.h"
#include "test/support/mounts.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

class WeakFilesystem {
 public:
  explicit WeakFilesystem(const Words& lacks) : server_(command(lacks)) {
    REQUIRE(server_.receive_line() == "mounted");
  }

  std::string operator/(const std::string& name) const { return point_ / name; }
  // A server removes a file only some time after it is closed.
  Words visible(const std::string& folder) const {
    Words names = list_directory(backing_ / folder);
    std::erase_if(names, [](const std::string& name) { return name.starts_with('.'); });
    return names;
  }

 private:
  Words command(Words lacks) const {
    lacks.insert(lacks.begin(), {built("weak-fs"), backing_.path(), point_.path()});
    return lacks;
  }

  Scratch backing_;
  MountPoint point_;
  Child server_;
};

#define NEEDS_WEAK_FILESYSTEM() \
  NEEDS("fuse", "namespaces");  \
  NEEDS_AS_TRIED("fuse", status_of(built("weak-fs")))

Words any_weakness() {
  return GENERATE(Words{}, Words{"inodes"}, Words{"edits"}, Words{"directory-renames"},
                  Words{"edits", "renames"});
}

TEST_CASE("checkpoints and cores are written to a weak filesystem", "[store]") {
  NEEDS_WEAK_FILESYSTEM();
  const Words lacks = any_weakness();
  CAPTURE(lacks);
  const WeakFilesystem weak(lacks);
  Recording recording(1024);
  const Disabled disabled("bpf");
  const auto take = [&](const std::string& name, Words arguments) {
    recording.change();
    recording.remember(name);
    arguments.insert(arguments.begin() + 1, recording.puppet.id());
    arguments.push_back(weak / name);
    memimg(arguments);
    recording.check_exact(name, weak / name);
  };
  take("1", {"dump", "--live", "-D"});
  take("2", {"dump", "--parent", weak / "1", "--compress", "-D"});
  take("3", {"dump", "--parent", weak / "2", "-D"});
  take("core", {"core", "-o"});
  take("core.zst", {"core", "-o"});

  check_refused({"dedup", weak / "3"}, "cannot make holes");
  recording.check_exact("1", weak / "1");
  if (!lacks.empty() && lacks.back().ends_with("renames")) {
    check_refused({"prune", weak / "3", "--keep", "2"}, "cannot rename directories");
    check_refused({"watch", recording.puppet.id(), "-D", weak / "store", "--keep", "2"},
                  "cannot rename directories");
  } else {
    memimg({"prune", weak / "3", "--keep", "2"});
    CHECK(weak.visible("") == Words{"2", "3", "core", "core.zst"});
  }
  recording.check_exact("2", weak / "2");
  recording.check_exact("3", weak / "3");
}

TEST_CASE("watch --keep bounds a store with no links, and keeps its first level", "[store]") {
  NEEDS_WEAK_FILESYSTEM();
  const WeakFilesystem weak(GENERATE(Words{}, Words{"edits"}));
  Recording recording(1024);
  const Disabled disabled("bpf");
  recording.remember("latest");
  for (int run = 0; run < 2; ++run) {
    memimg({"watch", recording.puppet.id(), "-D", weak / "store", "--every", "1ms", "--count", "3",
            "--keep", "2"});
  }
  CHECK(weak.visible("store") == Words{"000001", "000005", "000006", "latest"});
  recording.check_exact("latest", weak / "store/latest");
  memimg({"prune", weak / "store", "--keep", "1"});
  CHECK(weak.visible("store") == Words{"000006", "latest"});
  recording.check_exact("latest", weak / "store/latest");
}

TEST_CASE("a draft is resumed on a weak filesystem", "[store]") {
  NEEDS_WEAK_FILESYSTEM();
  const WeakFilesystem weak(any_weakness());
  local_store()->resume(weak / "ck", "token")->create("a/b")->write(1, bytes_of(std::string("2")));
  const auto draft = local_store()->resume(weak / "ck", "token");
  draft->create("a/b")->write(0, bytes_of(std::string("1")));
  draft->set_parent_of("", "a");
  draft->sync();
  draft->publish(Durability::kSync);
  CHECK(read_file(weak / "ck/a/b") == "12");
  CHECK(local_store()->parent(weak / "ck").value().place == weak / "ck/a");
}

TEST_CASE("the next writer removes what a dead one staged for another place", "[store]") {
  NEEDS_WEAK_FILESYSTEM();
  const WeakFilesystem weak(Words{"edits"});
  const Puppet puppet;
  const Scratch temporary;
  const std::string stage = temporary / fmt::format("memimg-stage-{}-0", geteuid());
  REQUIRE(mkdir(stage.c_str(), 0700) == 0);
  write_file(stage + "/pages-1.img", "pages");
  output_of({"env", "TMPDIR=" + temporary.path(), built("memimg"), "dump", puppet.id(), "-D",
             weak / "1"});
  CHECK(list_directory(temporary.path()).empty());
}

TEST_CASE("a checkpoint that was half copied into place is refused, and replaced", "[store]") {
  Recording recording;
  recording.take_chain(1);
  write_file(recording.path("1/.memimg-unfinished"), "");
  check_refused({"info", recording.path("1")}, "is not finished");
  recording.take("1", "");
  recording.check_exact("1");
}

}  // namespace
}  // namespace memimg::test
