// A container's archive, through import and export. GNU tar packs it and unpacks the result.
#include <memimg/checkpoint.h>

#include "test/support/puppet.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

// The specimen's chain in a folder as an engine would pack it, with a volume of many files.
class Container : public Specimen {
 public:
  Container() {
    shell(R"(cd "$1"; mkdir -p box/volumes box/artifacts/empty volume; cp -a "$2"/../[123] box
             cd box; mv 3 checkpoint; echo {} > config.dump; echo {} > spec.dump; echo hi > ctr.log
             touch deleted.files; ln -s ../ctr.log artifacts/link; ln ctr.log artifacts/twin
             long=artifacts/$(printf '%0120d\377' 7); echo long > "$long"; chmod 751 "$long"
             find . -exec touch -hd 2001-02-03 {} +)",
          {*this / "", newest()});
    for (int i = 0; i < 300; ++i)
      write_file(*this / fmt::format("volume/{:03}", i),
                 pattern(i % 50 == 0 ? 400'000 : 2000, 2 * i + 1));
  }

  // Returns its path.
  std::string pack(const std::string& name) const {
    shell(
        R"(cd "$1"; tar c --sort=name -f box/volumes/data.tar -C volume .; tar caf "$2" -C box .)",
        {*this / "", name});
    return *this / name;
  }

  // That `archive` unpacks to the members as they are now, and to the processes' memory.
  void check_unpacks(const std::string& archive) const {
    const std::string list =
        R"(cd "$1"; find . -mindepth 1 ! -path './[12]*' ! -path './checkpoint*' \
        -printf '%p %y %m %U %Ts %l\n' | sort)";
    shell(R"(cd "$1"; rm -rf out; mkdir out; tar xpf "$2" -C out
             diff -r --no-dereference -x '[12]' -x 'page*' -x parent box out)",
          {*this / "", archive});
    CHECK(shell(list, {*this / "out"}) == shell(list, {*this / "box"}));
    CHECK(Snapshot::open(*this / "out/checkpoint").chain().size() == 1);
    CHECK_FALSE(status_of(*this / "out/2"));
    check_regions(archive);
  }
};

TEST_CASE("export gives back every member that import took", "[checkpoint]") {
  const Container container;
  const std::string suffix = GENERATE(".tar", ".tar.gz", ".tar.zst");
  const std::string source = container.pack("in" + suffix);
  const std::string out = container / ("out" + suffix);
  if (suffix == ".tar.gz") {
    shell(R"(cat "$2" | "$1" import - -D "$3")", {built("memimg"), source, container / "1"});
  } else {
    memimg({"import", source, "-D", container / "1", "--compress=zstd"});
  }
  memimg({"flatten", container / "1", "-D", container / "flat"});
  const Json result = memimg_json({"export", container / "flat", "-o", out});
  CHECK(result["size"] == read_file(out).size());
  container.check_unpacks(out);
  CHECK(verify(container / "1").faults.empty());
}

TEST_CASE("an unpacked archive is exported without what else is in its folder", "[checkpoint]") {
  const Container container;
  container.pack("in.tar");
  write_file(container / "box/mine", "");
  write_file(container / "out.tar", memimg({"export", container / "box/checkpoint", "-o", "-"}));
  shell(R"(rm "$1")", {container / "box/mine"});
  container.check_unpacks(container / "out.tar");
}

TEST_CASE("a container's next checkpoint costs its changes, even inside a volume", "[checkpoint]") {
  const Container container;
  const Json first = memimg_json({"import", container.pack("1.tar"), "-D", container / "ck/1"});
  CHECK(first["bytes_written"] > 3 * kMiB);
  // Each moves all that follows it in the volume's tar.
  write_file(container / "volume/001", pattern(3000, 1001));
  write_file(container / "volume/123a", pattern(700, 1003));
  const Json second = memimg_json({"import", container.pack("2.tar"), "-D", container / "ck/2",
                                   "--parent", container / "ck/1"});
  CHECK(second["bytes_written"] < 200 * kKiB);
  CHECK(std::stoi(shell(R"(du -sk "$1"/1 "$1"/2 | tail -n 1)", {container / "ck"})) < 350);

  dedup(container / "ck/2");
  check_refused({"export", container / "ck/1", "-o", container / "out.tar"},
                "dedup gave its space");
  prune(container / "ck/2", {});
  memimg({"export", container / "ck/2", "-o", container / "out.tar"});
  container.check_unpacks(container / "out.tar");
}

TEST_CASE("export refuses what no engine could restore, and leaves no file", "[checkpoint]") {
  const Container container;
  const std::string out = container / "out.tar";
  memimg({"import", container.pack("in.tar"), "-D", container / "1"});
  check_refused({"export", container.newest(), "-o", out}, "not a container's checkpoint");
  check_refused({"export", container / "1", "-o", out + ".lz4"}, "choose zstd or gzip");
  check_refused({"export", container / "in.tar", "-o", container / "in.tar"}, "is the source", 2);
  // The members' set comes last.
  File::open(container / "1/pages-5.img", O_WRONLY).write_at(kMiB, bytes_of("damage"));
  check_refused({"export", container / "1", "-o", out}, "does not match its hash");
  CHECK_FALSE(status_of(out));
}

}  // namespace
}  // namespace memimg::test
