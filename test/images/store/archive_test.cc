// Checkpoints in tar files.
#include "images/store/archive_store.h"
#include "test/support/recording.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

TEST_CASE("container archives open in one step, and leave nothing behind", "[store]") {
  const std::string compressor = GENERATE("cat", "gzip", "zstd");
  NEEDS(compressor);
  const Specimen specimen;
  shell(
      R"(cd "$1"; mkdir tmp box; cp -a "$2"/../* box; mv box/3 box/checkpoint; echo {} > box/spec.dump
           tar c -C root srv/table.dat | gzip > box/rootfs-diff.tar; rm root/srv/table.dat
           tar c -C box . | $3 > archive.bin)",
      {specimen / "", specimen.newest(), compressor});
  specimen.check_regions(specimen / "archive.bin");
  memimg({"flatten", specimen / "archive.bin", "-D", specimen / "flat"});
  specimen.check_regions(specimen / "flat");
  const Json level = memimg_json({"info", specimen / "archive.bin"})["chain"][0];
  CHECK(level["directory"] == "checkpoint");
  CHECK(level["time"] == memimg_json({"info", specimen.newest()})["chain"][0]["time"]);
  CHECK(contains(shell(R"(cat "$1" | TMPDIR="$2" "$3" info -)",
                       {specimen / "archive.bin", specimen / "tmp", built("memimg")}),
                 "specimen"));
  shell(R"(head -c $(($(wc -c < "$1") / 2)) "$1" > "$1.cut")", {specimen / "archive.bin"});
  CHECK(run({"env", "TMPDIR=" + specimen / "tmp", built("memimg"), "info",
             specimen / "archive.bin.cut"})
            .status == 1);
  CHECK(list_directory(specimen / "tmp").empty());
}

TEST_CASE("an archive cannot write or read outside itself", "[store]") {
  const Specimen specimen;
  shell(
      R"(cd "$1"; mkdir -p tmp outside box/checkpoint; cp "$2"/*.img box/checkpoint; echo bad > box/file
           ln -s "$1/outside" box/link; ln -s "$2/../2" box/checkpoint/parent
           tar cf bad.tar -C box checkpoint link
           for name in link/planted ../planted ../../outside/planted "$1/outside/planted" checkpoint/parent/planted; do
             tar rPf bad.tar -C box --transform "s|^file|$name|" file
           done)",
      {specimen / "", specimen.newest()});
  const Words before = fingerprint_files(specimen / "");
  const Outcome outcome =
      run({"env", "TMPDIR=" + specimen / "tmp", built("memimg"), "info", specimen / "bad.tar"});
  CHECK(contains(outcome.err, "lacks its parent"));
  CHECK(fingerprint_files(specimen / "") == before);
}

TEST_CASE("an archive's member that is too large is refused from its header", "[store]") {
  const Scratch scratch;
  const auto [name, size, phrase] =
      GENERATE(std::tuple("pstree.img", "40G", "no real checkpoint/pstree.img"),
               std::tuple("pages-1.img", "8T", "too large to unpack"));
  // With nothing after the header, reading on would find the archive cut short.
  shell(
      R"(cd "$1"; mkdir checkpoint; truncate -s $3 checkpoint/$2; tar c checkpoint/$2 | head -c 10240 > cut.tar)",
      {scratch.path(), name, size});
  CHECK(contains(
      run({"sh", "-c", R"(cat "$0" | "$1" info -)", scratch / "cut.tar", built("memimg")}).err,
      phrase));
}

TEST_CASE("a plain tar of any format is read in place, with no scratch space", "[store]") {
  const std::string format = GENERATE("gnu", "pax", "ustar");
  Recording recording;
  recording.take_chain(3, storing(GENERATE(Compression::kNone, Compression::kZstd)));
  // Too long for one field of a header, so that each format adds to it in its own way.
  const std::string folder = std::string(70, 'a') + "/" + std::string(70, 'b');
  shell(R"(cd "$1"; mkdir -p $3; mv chain/* $3; tar c --format $2 -f chain.tar $3; rm -r $3)",
        {recording.scratch.path(), format, folder});
  OpenOptions options;
  options.scratch_directory = "/nowhere";
  const Snapshot snapshot = Snapshot::open(recording.scratch / "chain.tar", options);
  CHECK(compare(read_memory(snapshot, recording.arena), recording.expected["3"]) == "same");
  CHECK(snapshot.chain().back().directory == folder + "/1");
  CHECK(contains(output_of({"env", "TMPDIR=/nowhere", built("memimg"), "verify",
                            recording.scratch / "chain.tar"}),
                 "sound"));
}

TEST_CASE("sparse members, hard links and later members are read as tar extracts them", "[store]") {
  const std::string format =
      GENERATE("gnu", "pax --sparse-version 0.1", "pax --sparse-version 1.0");
  Recording recording(256);
  recording.puppet.fill(recording.arena, 1);
  recording.take("1", "");
  recording.puppet.fill(pages(recording.arena, 16, 128), 3);
  recording.take("2", "1");
  dedup(recording.path("2"));
  shell(R"(cd "$1"; ln 2/pages-1.img first; mv 2/files.img right; echo wrong > 2/files.img
           tar cS --format $2 -f ../chain.tar first 1 2
           mv right 2/files.img; tar rf ../chain.tar 2/files.img)",
        {recording.path(""), format});
  recording.check_exact("2", recording.scratch / "chain.tar");
  CHECK(verify(recording.scratch / "chain.tar").faults.empty());
}

TEST_CASE("a tar that is cut short or damaged gives no wrong byte, and is named", "[store]") {
  Recording recording;
  recording.puppet.fill(recording.arena, 77);
  recording.take("1", "");
  const std::string tar = recording.scratch / "chain.tar";
  shell(R"(tar cf "$2" -C "$1" 1)", {recording.path(""), tar});
  std::string bytes = read_file(tar);
  const size_t page = bytes.find(pattern(64, 77));
  const Snapshot open_before = Snapshot::open(tar);

  write_file(tar, bytes.substr(0, page + 100));
  check_refused({"info", tar}, tar + " is damaged");
  check_throws(ErrorCode::kCorrupt, [&] { read_memory(open_before, recording.arena); });

  bytes[page] ^= 1;
  write_file(tar, bytes);
  CHECK(contains(verify(tar).faults.at(0).message, tar + "/1/pages-1.img"));
}

TEST_CASE("a disk that fills during unpacking is not blamed on the archive", "[store]") {
  NEEDS("namespaces");
  Recording recording(1024);
  recording.puppet.fill(recording.arena, 1);
  recording.take("1", "");
  shell(R"(cd "$1"; mkdir tmp; tar czf archive.tgz chain)", {recording.scratch.path()});
  const auto [limit, phrase] = GENERATE(std::pair("nr_inodes=1", "No space left on device"),
                                        std::pair("size=64k", "a disk with more room"));
  const Outcome outcome =
      run({"unshare", "-m", "sh", "-c",
           R"(cd "$0"; mount -t tmpfs -o $1 none tmp; TMPDIR=tmp "$2" verify archive.tgz)",
           recording.scratch.path(), limit, built("memimg")});
  CHECK(contains(outcome.err, phrase));
  CHECK_FALSE(contains(outcome.err, "damaged"));
}

TEST_CASE("a sparse member that ends in a hole has its whole size", "[store]") {
  const std::string options = GENERATE("--format gnu", "--format pax", "--format pax -z");
  const uint64_t data_bytes = GENERATE(uint64_t{0}, 100 * kKiB, 512 * kKiB);
  const Scratch scratch;
  write_file(scratch / "holed", pattern(data_bytes, 1));
  shell(R"(cd "$1"; truncate -s 2M holed; echo after > next; tar cS $2 -f a.tar holed next)",
        {scratch.path(), options});
  ArchiveReader reader(blob_of(File::open(scratch / "a.tar")), {});
  const ArchiveStore store(reader, scratch.path());
  for (const std::string name : {"holed", "next"}) {
    const auto blob = store.open(store.root(), name, Store::Reach::kInside);
    CHECK(compare(blob->read_string_at(0, blob->size()), read_file(scratch / name)) == "same");
  }
}

TEST_CASE("an archive of one increment names the parent that it lacks", "[store]") {
  const Specimen specimen;
  shell(R"(cd "$2"/..; ln -sfn $3 3/parent; tar cf "$1" 3)",
        {specimen / "3.tar", specimen.newest(), GENERATE("../2", "../2/", "/elsewhere/2")});
  check_refused({"info", specimen / "3.tar"}, "lacks its parent 2;");
}

}  // namespace
}  // namespace memimg::test
