// Cores and chains as real archivers and compressors pack them.
#include "test/support/recording.h"

namespace memimg::test {
namespace {

// A chain of three levels, and the core "app.core" of the newest.
class Packer : public Recording {
 public:
  explicit Packer(uint64_t arena_pages = 64) : Recording(arena_pages) {
    puppet.fill(arena, 1);
    take_chain(3);
    memimg({"core", path("3"), "-o", scratch / "app.core"});
  }

  std::string in_shell(const std::string& script) const {
    return shell("set -e; cd \"$1\"; " + script, {scratch.path(), built("memimg")});
  }

  // From the file, and from a pipe.
  void check_opens(const std::string& name) const {
    check_exact("3", scratch / name);
    CHECK(compare(in_shell(fmt::format(R"(cat {} | "$2" read - {} {} --raw)", name,
                                       hex(arena.start), arena.size())),
                  expected.at("3")) == "same");
  }
};

std::string first_word(const std::string& text) { return text.substr(0, text.find(' ')); }

TEST_CASE("a core or a tar opens in whatever a compressor made of it", "[store]") {
  const Packer packer;
  packer.in_shell("tar cf chain.tar chain");
  for (const std::string compressor :
       {"gzip", "pigz -z", "bzip2", "xz -0", "xz -0 --format=lzma", "lzip -0", "lz4", "lz4 -l",
        "lz4 -BD -B4 -BX", "zstd --long=31", "zstd --no-check", "pzstd", "gzip | zstd"}) {
    CAPTURE(compressor);
    if (!can_test({first_word(compressor)})) continue;
    for (const std::string name : {"app.core", "chain.tar"}) {
      packer.in_shell(fmt::format("cat {} | {} > packed", name, compressor));
      packer.check_opens("packed");
    }
  }
}

TEST_CASE("streams may be joined, padded, and have frames to skip", "[store]") {
  const Packer packer;
  for (const std::string compressor : {"gzip", "bzip2", "xz", "lzip", "lz4", "zstd"}) {
    CAPTURE(compressor);
    if (!can_test({compressor})) continue;
    const bool can_skip = compressor == "lz4" || compressor == "zstd";
    packer.in_shell(
        fmt::format("{{ {1}; head -c 3 app.core | {0}; {1}; tail -c +4 app.core | {0}; {1}; head "
                    "-c 512 /dev/zero; }} > packed",
                    compressor, can_skip ? R"(printf '\132\052\115\030\004\0\0\0note')" : ":"));
    packer.check_opens("packed");
  }
}

TEST_CASE("a core or a chain opens in whatever an archiver made of it", "[store]") {
  const Packer packer;
  // With a link to the newest level, files that have several names, and a program beside the core.
  packer.in_shell(R"(ln -s 3 chain/latest; cp -al chain/1 chain/.twins; rm chain/.twins/[im]*
                     mkdir crash; cp app.core crash/c$(printf '\305\223')ur; cp /bin/true crash; echo notes | gzip > crash/log.gz)");
  for (const std::string archiver :
       {"tar cSzf packed $f", "zip -qry packed.zip $f; mv packed.zip packed",
        "zip -qr - $f | cat > packed", "bsdtar cf - --format zip $f | cat > packed",
        "7z a -mx1 packed.7z $f; mv packed.7z packed", "cpio -o -H newc < list > packed",
        "cpio -o -H odc < list | xz -0 > packed", "bsdtar cf - --zstd $f | cat > packed",
        "bsdtar cZf packed $f", "bsdtar cf packed --uuencode $f",
        "bsdtar cf packed --format xar $f", "bsdtar cf packed --format iso9660 $f",
        "zip -qr - $f | gzip > inner; tar cf packed inner"}) {
    if (!can_test({first_word(archiver)})) continue;
    for (const std::string folder : {"crash", "chain"}) {
      CAPTURE(archiver, folder);
      packer.in_shell(
          fmt::format("export LC_ALL=C.UTF-8; f={}; find $f | sort > list; {}", folder, archiver));
      packer.check_opens("packed");
    }
  }
}

TEST_CASE("an archive is not written over by what is made from a source in it", "[store]") {
  const Packer packer;
  packer.in_shell("tar cf all.tar chain");
  const std::string archive = packer.scratch / "all.tar";
  for (const std::string& source :
       {archive + "/chain/2", fmt::format("oci-archive:{}:tag", archive)})
    check_refused({"export", source, "-o", archive}, "is the source", 2);
}

TEST_CASE("a large core in an archive is unpacked once", "[store]") {
  NEEDS("namespaces", "zstd");
  const Packer packer(80 * kMiB / kPage);
  packer.in_shell("tar c app.core | zstd -1 > packed; mkdir tmp");
  CHECK(compare(packer.in_shell(fmt::format(
                    R"(unshare -m sh -c 'mount -t tmpfs -o size=120m none tmp
                       TMPDIR=tmp "$0" read packed {} {} --raw' "$2")",
                    hex(packer.arena.start), packer.arena.size())),
                packer.expected.at("3")) == "same");
}

TEST_CASE("several sources in an archive are listed, by names that open them", "[store]") {
  Packer packer;
  packer.take("other", "");
  memimg({"core", packer.path("1"), "-o", packer.scratch / "old.core.zst"});
  packer.in_shell("ln -s 2 chain/alias; tar czf all.tgz app.core old.core.zst chain");
  const std::string archive = packer.scratch / "all.tgz";
  const Outcome outcome = try_memimg({"info", archive});
  CHECK(outcome.status == 1);
  const Words names = matches(outcome.err, "[:,] (/[^,\n ]+)(?=[,\n])");
  REQUIRE(names.size() == 4);
  const Words levels{"3", "other", "3", "1"};
  for (size_t i = 0; i < names.size(); ++i) packer.check_exact(levels[i], names[i]);

  const Words printed = matches(memimg({"info", names[0]}), "#>? +(/.*)");
  REQUIRE(printed.size() == 3);
  for (size_t i = 0; i < printed.size(); ++i) packer.check_exact(std::to_string(i + 1), printed[i]);
  packer.check_exact("2", archive + "/./chain/alias/");
  check_refused({"info", archive + "/none"}, "has no none; it holds " + names[0]);
  CHECK(contains(packer.in_shell(R"(cat all.tgz | "$2" info - 2>&1 || true)"),
                 " /dev/stdin/app.core"));
  CHECK(contains(packer.in_shell(R"(cat all.tgz | "$2" info /dev/stdin/app.core)"), "core, "));
}

TEST_CASE("a compressor's checksum is checked, and a core that is cut short still opens",
          "[store]") {
  Packer packer(1024);
  packer.in_shell("tar cf chain.tar chain");
  for (const std::string compressor : {"gzip", "zstd", "xz -0", "lz4 -B4"}) {
    CAPTURE(compressor);
    if (!can_test({first_word(compressor)})) continue;
    const std::string packed = packer.scratch / "packed";
    for (const std::string name : {"chain.tar", "app.core"}) {
      std::string bytes = packer.in_shell(fmt::format("{} < {}", compressor, name));
      write_file(packer.scratch / "cut", bytes.substr(0, bytes.size() / 2));
      write_file(packed, bytes.substr(0, bytes.size() / 2) + std::string(bytes.size() / 2, '\0'));
      check_refused({"info", packed}, "is damaged");
      bytes[bytes.size() / 2] ^= 1;
      write_file(packed, bytes);
      check_refused({"info", packed}, "is damaged");
    }
    CHECK(contains(try_memimg({"verify", packer.scratch / "cut"}).out, "truncated"));
    CHECK(contains(memimg({"info", packer.scratch / "cut"}), "puppet"));
  }
}

TEST_CASE("an archive with nothing to open says what it has instead", "[store]") {
  const Packer packer;
  packer.in_shell(R"(mkdir -p box/checkpoint; echo {} > box/config.dump; tar cf empty.tar -C box .
                     tar cf folder.tar box; tar cf program.tar /bin/true)");
  for (const std::string name : {"box", "empty.tar", "folder.tar"})
    check_refused({"info", packer.scratch / name}, "none of CRIU's images");
  check_refused({"info", packer.scratch / "program.tar"}, "no checkpoint and no core");
  NEEDS("zip");
  packer.in_shell("zip -qP secret locked.zip app.core");
  check_refused({"info", packer.scratch / "locked.zip"}, "unpack it first");
}

TEST_CASE("info and maps store no pages of a compressed archive", "[store]") {
  NEEDS("zstd");
  const Packer packer(4096);
  packer.in_shell("tar c chain | zstd -1 > packed");
  const std::string packed = packer.scratch / "packed";
  for (const std::string command : {"info", "maps"}) {
    const Json result = Json::parse(
        output_of({"env", "TMPDIR=/nowhere", built("memimg"), command, packed, "--json"}));
    const char* key = command == "info" ? "processes" : "mappings";
    CHECK(result[key] == memimg_json({command, packer.path("3")})[key]);
  }
  OpenOptions options;
  options.skim = true;
  options.scratch_directory = "/nowhere";
  const Snapshot snapshot = Snapshot::open(packed + "/chain/1", options);
  for (const uint64_t first : {2000, 10, 3000}) {
    const Range range = pages(packer.arena, first, 1000);
    CHECK(compare(read_memory(snapshot, range),
                  packer.expected.at("1").substr(first * kPage, range.size())) == "same");
  }
}

}  // namespace
}  // namespace memimg::test
