// Reading what real CRIU wrote, and passing it on.
#include <thread>

#include <memimg/checkpoint.h>
#include <memimg/core.h>

#include "test/support/debuggers.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

#define EACH_SET() \
  GENERATE(as<std::string>(), "x86_64-criu3.17-chain", kX86Chain, "aarch64-criu3.17-full")

TEST_CASE("CRIU's checkpoints have the bytes of the running process", "[checkpoint]") {
  const Specimen specimen(EACH_SET());
  for (const Specimen::Region& region : specimen.regions()) {
    CAPTURE(region.pid, region.range);
    const std::string pid = std::to_string(region.pid);
    CHECK(sha256(memimg({"read", specimen.newest(), hex(region.range.start),
                         std::to_string(region.range.size()), "--raw", "--pid", pid, "--sysroot",
                         specimen.sysroot()})) == region.sha256);
    memimg({"core", specimen.newest(), "-o", specimen / "core", "--pid", pid, "--filter", "0x37",
            "--sysroot", specimen.sysroot()});
    CHECK(sha256(CoreFile(specimen / "core").read(region.range)) == region.sha256);
  }
  const Json verdict = memimg_json({"verify", specimen.newest()});
  CHECK(verdict["pages_checked"] == 0);
  CHECK(contains(memimg({"verify", specimen.newest()}), "carry no hashes"));
}

TEST_CASE("gdb opens CRIU's checkpoints cleanly", "[checkpoint][debuggers]") {
  const std::string set = EACH_SET();
  const Specimen specimen(set);
  NEEDS("public-files", "gdb-multiarch");
  const auto debug = [&](const Words& commands, int pid) {
    Words command{"env",
                  "GDB=gdb-multiarch",
                  built("memimg"),
                  "gdb",
                  specimen.newest(),
                  "--sysroot",
                  specimen.sysroot(),
                  "--pid",
                  std::to_string(pid),
                  "--",
                  "-nx",
                  "-batch"};
    for (const std::string& each : commands) command.insert(command.end(), {"-ex", each});
    const Outcome outcome = run(command);
    return outcome.out + outcome.err;
  };
  const std::string output =
      debug({"thread apply all bt", "p generation"}, specimen.regions().back().pid);
  INFO(output);
  CHECK(matches(output, R"(in wait_here .*\n#2 .* in (\w+))") ==
        Words{"worker_two", "worker_one", "main"});
  CHECK(contains(output, "$1 = 2"));
  // The host's libthread_db is for its own machine and C library only.
  for (const std::string& line : complaints(output))
    CHECK((contains(line, "libthread_db") || contains(line, "the source records too little")));
  for (const Specimen::Region& region : specimen.regions()) {
    debug({fmt::format("dump memory {} {} {}", specimen / "bytes", region.range.start,
                       region.range.end)},
          region.pid);
    CHECK(sha256(read_file(specimen / "bytes")) == region.sha256);
  }
}

TEST_CASE("flatten and import keep the memory and pass every other image on unchanged",
          "[checkpoint]") {
  const Specimen specimen(EACH_SET());
  write_file(specimen.newest() + "/from-the-future.img", "unknown");
  memimg({"flatten", specimen.newest(), "-D", specimen / "flat"});
  const Json result = memimg_json(
      {"import", specimen / "flat", "-D", specimen / "inc", "--parent", specimen.newest()});
  CHECK(result["pages_stored"] == 0);
  memimg(
      {"import", specimen / "inc", "-D", specimen / "packed", "--compress=zstd", "--share-pages"});
  memimg({"flatten", specimen / "packed", "-D", specimen / "plain-again"});
  CHECK_FALSE(read_link(specimen / "flat/parent"));
  for (const std::string copy : {"flat", "inc", "plain-again"}) {
    specimen.check_regions(specimen / copy);
    for (const std::string& name : list_directory(specimen.newest())) {
      if (name == "parent" || name.starts_with("page")) continue;
      CAPTURE(copy, name);
      CHECK(compare(read_file(fmt::format("{}/{}", specimen / copy, name)),
                    read_file(specimen.newest() + "/" + name)) == "same");
    }
  }
}

TEST_CASE("a pre-dump can be read, and says why it has no core", "[checkpoint]") {
  const Specimen specimen;
  CHECK(contains(memimg({"read", specimen.level(2), "0x200001000", "40", "--raw"}),
                 "region=0 page=01 generation=1"));
  check_refused({"read", specimen.level(2), "0x200100000", "1"}, "missing");
  check_refused({"core", specimen.level(2), "-o", specimen / "core"}, "pre-dump");
}

TEST_CASE("a near miss of a path gets a hint", "[checkpoint]") {
  const Specimen specimen;
  check_refused({"info", specimen.newest() + "/pstree.img"}, "give its directory");
  check_refused({"info", directory_of(specimen.newest())}, "try " + specimen.newest());
}

TEST_CASE("a mapped file that is absent or different is a warning, never wrong bytes",
          "[checkpoint]") {
  const Specimen specimen;
  const std::string change = GENERATE("rm srv/table.dat", "echo more >> srv/table.dat",
                                      "ln -sf /etc/passwd srv/table.dat");
  shell("cd \"$1\"; " + change, {specimen.sysroot()});
  const Outcome outcome = try_memimg(
      {"core", specimen.newest(), "-o", specimen / "core", "--sysroot", specimen.sysroot()});
  CHECK(outcome.status == 0);
  CHECK(contains(outcome.err, contains(change, "passwd") ? specimen.sysroot() + "/etc/passwd"
                                                         : "/srv/table.dat"));
  check_refused({"read", specimen.newest(), "0x200300000", "1", "--sysroot", specimen.sysroot()},
                "--sysroot");
  CHECK(contains(CoreFile(specimen / "core").read(Range::of(Address(0x200301000), 64)),
                 "page=01 generation=1"));
}

TEST_CASE("a program of the right size with another build id is refused", "[checkpoint]") {
  const Specimen specimen;
  write_file(specimen.sysroot() + "/srv/specimen", read_file(built("puppet")).substr(0, 21000));
  CHECK(contains(try_memimg({"maps", specimen.newest(), "--sysroot", specimen.sysroot()}).err,
                 "specimen is not the file that was mapped: its build id"));
}

TEST_CASE("CRIU's chain can be deduplicated and pruned", "[checkpoint]") {
  const Specimen specimen;
  CHECK(memimg_json({"dedup", specimen.newest()})["bytes_freed"] > 0);
  specimen.check_regions(specimen.newest());
  check_refused({"read", specimen.level(1), "0x200001000", "1"}, "dedup");
  // Without the record it is what CRIU's own dedup leaves.
  shell("rm \"$1\"/../*/memimg-dedup.img", {specimen.newest()});
  specimen.check_regions(specimen.newest());
  CHECK_FALSE(contains(try_memimg({"info", specimen.newest()}).err, "has holes"));
  CHECK(contains(try_memimg({"info", specimen.level(1)}).err, "has holes"));
  write_file(specimen.level(1) + "/notes.txt", "mine");
  check_refused({"prune", specimen.newest(), "--keep", "1"}, "notes.txt");
  shell("rm \"$1\"/notes.txt", {specimen.level(1)});
  memimg({"prune", specimen.newest(), "--keep", GENERATE("1", "2")});
  CHECK_FALSE(status_of(specimen.level(1)));
  specimen.check_regions(specimen.newest());
}

TEST_CASE("zombies, guards, SysV segments, 32-bit tasks and other machines", "[checkpoint]") {
  NEEDS("crit");
  const Specimen specimen("x86_64-criu3.17-chain");
  const int child = specimen.regions().front().pid;
  const int root = specimen.regions().back().pid;
  const auto image = [&](const std::string& kind, int pid) {
    return fmt::format("{}/{}-{}.img", specimen.newest(), kind, pid);
  };

  SECTION("zombie") {
    edit_image(image("core", child), [](Json& entries) {
      entries[0] = {{"mtype", "X86_64"}, {"tc", entries[0]["tc"]}};
      entries[0]["tc"]["task_state"] = 2;
    });
    shell(R"(rm "$1" "$2")", {image("mm", child), image("pagemap", child)});
    CHECK(memimg_json({"info", specimen.newest()})["processes"][1]["state"] == "zombie");
    check_refused(
        {"core", specimen.newest(), "--pid", std::to_string(child), "-o", specimen / "core"},
        "zombie");
    memimg({"flatten", specimen.newest(), "-D", specimen / "flat"});
  }
  SECTION("guard") {
    edit_image(image("mm", root), [](Json& entries) {
      Json guard = entries[0]["vmas"][0];
      guard.update({{"start", 0x20003c000}, {"end", 0x20003d000}, {"status", 1 << 16}});
      entries[0]["vmas"].push_back(guard);
    });
    check_refused({"read", specimen.newest(), "0x20003c000", "1"}, "guard");
    memimg({"core", specimen.newest(), "-o", specimen / "core"});
    CHECK(CoreFile(specimen / "core").load_at(Address(0x20003c000)) == nullptr);
  }
  SECTION("SysV, with id 0") {
    const Json inodes = Json::parse(
        output_of({"crit", "decode", "-i", specimen.newest() + "/memfd.img"}))["entries"];
    shell(R"(cp "$1" "$2")",
          {image("pagemap-shmem", inodes[0]["shmid"]), image("pagemap-shmem", 0)});
    edit_image(image("mm", root), [](Json& entries) {
      entries[0]["vmas"][1].update({{"shmid", 0}, {"status", 1 << 10 | 1 << 8 | 1}});
    });
    specimen.check_regions(specimen.newest());
    CHECK(memimg_json({"maps", specimen.newest()})["mappings"][1]["kind"] == "sysv");
  }
  SECTION("32-bit") {
    edit_image(image("core", child), [](Json& entries) {
      entries[0]["thread_info"]["gpregs"].update(
          {{"mode", "COMPAT"}, {"bx", 0x11}, {"ax", 0x22}, {"ip", 0x8048123}});
    });
    memimg({"core", specimen.newest(), "--pid", std::to_string(child), "-o", specimen / "core"});
    CHECK(read_file(specimen / "core")[EI_CLASS] == ELFCLASS32);
    NEEDS("gdb-multiarch");
    CHECK(matches(
              gdb({"-c", specimen / "core"}, {"p/x $ebx", "p/x $eax", "p/x $eip"}, "gdb-multiarch"),
              R"(\$\d = (\w+))") == Words{"0x11", "0x22", "0x8048123"});
  }
  SECTION("mips") {
    edit_image(image("core", child), [](Json& entries) {
      entries[0] = {{"mtype", "MIPS"}, {"tc", entries[0]["tc"]}};
    });
    check_refused(
        {"core", specimen.newest(), "--pid", std::to_string(child), "-o", specimen / "core"},
        "mips");
    specimen.check_regions(specimen.newest());
  }
}

TEST_CASE("one snapshot is imported by several threads at once", "[checkpoint][threads]") {
  const Specimen specimen;
  // As for an object that is open but not mapped, which only an import resolves.
  shell(R"(cd "$1"; set -- pagemap-shmem-*; cp $1 pagemap-shmem-1.img)", {specimen.newest()});
  const Snapshot snapshot = Snapshot::open(specimen.newest());
  {
    std::vector<std::jthread> threads;
    for (const std::string name : {"a", "b", "c"})
      threads.emplace_back([&, name] { import_snapshot(snapshot, specimen / name); });
  }
  for (const std::string name : {"a", "b", "c"}) specimen.check_regions(specimen / name);
}

TEST_CASE("import and prune leave plain what CRIU cannot restore from blocks", "[checkpoint]") {
  NEEDS("crit");
  const Specimen specimen("x86_64-criu3.17-chain");
  const int root = specimen.regions().back().pid;
  const auto [field, bit] = GENERATE(std::pair("flags", 0x40000), std::pair("status", 1 << 13));
  edit_image(fmt::format("{}/mm-{}.img", specimen.newest(), root),
             [field = field, bit = bit](Json& entries) {
               Json& value = entries[0]["vmas"][0][field];
               value = value.get<int>() | bit;
             });
  const std::string plain =
      read_memory(Snapshot::open(specimen.newest()), Range::of(Address(0x200000000), 16 * kKiB));
  memimg({"import", specimen.level(2), "-D", specimen / "a", "--compress"});
  memimg({"import", specimen.newest(), "-D", specimen / "b", "--compress", "--parent",
          specimen / "a"});
  CHECK(contains(read_file(specimen / "b/pages-1.img"), plain));
  memimg({"prune", specimen / "b", "--keep", "1"});
  CHECK(contains(shell(R"(cat "$1"/pages-*.img)", {specimen / "b"}), plain));
}

TEST_CASE("a file that CRIU's images cannot vouch for is named when its bytes are used",
          "[checkpoint]") {
  const Specimen specimen;
  const auto warnings_of = [&](const std::string& source, const std::string& address) {
    const Outcome outcome =
        try_memimg({"read", source, address, "1", "--sysroot", specimen.sysroot()});
    CHECK(outcome.status == 0);
    return outcome.err;
  };
  CHECK(warnings_of(specimen.newest(), "0x200000000").empty());
  CHECK(warnings_of(specimen.newest(), "0x200301000").empty());  // A page of it that was written.
  CHECK(warnings_of(specimen.newest(), "0x200300000").ends_with("saw: /srv/table.dat\n"));
  NEEDS("public-files");
  // Storing a file does not make it any surer.
  memimg({"import", specimen.newest(), "-D", specimen / "1", "--with-files", "--sysroot",
          specimen.sysroot()});
  CHECK(contains(try_memimg({"report", specimen / "1"}).err, "saw: /srv/specimen"));
}

TEST_CASE("a container's own file comes before the image's, wherever its engine saved it",
          "[checkpoint]") {
  const std::string save =
      GENERATE("tar cf box/rootfs-diff.tar -C changed srv/table.dat",
               "ln changed/srv/table.dat changed/first; tar cf box/rootfs-diff.tar -C changed "
               "first srv/table.dat",
               R"(mkdir box/volumes; tar cf box/volumes/data.tar -C changed/srv .
         echo '{"namedVolumes": [{"volumeName": "data", "dest": "/srv"}]}' > box/config.dump)");
  CAPTURE(save);
  const Specimen specimen;
  shell(R"(cd "$1"; mkdir -p box changed/srv; cp -a "$2"/../* box; mv box/3 box/checkpoint
           mv root/srv/table.dat changed/srv; tr a-z A-Z < changed/srv/table.dat > root/srv/table.dat
           )" +
            save + "; tar czf archive.tgz -C box .",
        {specimen / "", specimen.newest()});
  specimen.check_regions(specimen / "archive.tgz");
  specimen.check_regions(specimen / "box/checkpoint");
  // A plain tar within a plain tar is read where it lies.
  const std::string out = shell(
      R"(cd "$1"; tar cf plain.tar -C box .; TMPDIR=/nowhere "$2" read plain.tar 0x200300000 32 --raw)",
      {specimen / "", built("memimg")});
  CHECK(out == read_file(specimen / "changed/srv/table.dat").substr(0, 32));
  OpenOptions options;
  options.sysroot = specimen.sysroot();
  shell(R"(mkdir "$1")", {specimen / "made"});
  write_sysroot(Snapshot::open(specimen / "plain.tar", options), 0, specimen / "made");
  CHECK(compare(read_file(specimen / "made/srv/table.dat"),
                read_file(specimen / "changed/srv/table.dat")) == "same");
  shell(R"(cd "$1"; cat archive.tgz | "$2" import - -D imported)",
        {specimen / "", built("memimg")});
  specimen.check_regions(specimen / "imported");
}

}  // namespace
}  // namespace memimg::test
