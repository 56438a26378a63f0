// A container's own files, sysroots, and what its engine says of it.
#include <sys/mman.h>

#include "test/support/boxed_specimen.h"

namespace memimg::test {
namespace {

struct CriuMount {
  uint64_t id;
  uint64_t parent;
  uint64_t device;
  std::string root;
  std::string point;
};

// As CRIU's mnt.proto has them, after the root.
void write_mounts(const BoxedSpecimen& box, std::vector<CriuMount> mounts, int space = 13) {
  mounts.push_back({1, 99, 7, "/", "/"});
  std::string image = "\x19\x43\x56\x54\x28\x39\x56\x55";
  for (const CriuMount& mount : mounts) {
    image += Wire()
                 .number(1, 5)
                 .number(2, mount.id)
                 .number(3, mount.device)
                 .number(4, mount.parent)
                 .bytes(6, mount.root)
                 .bytes(7, mount.point)
                 .bytes(8, "source")
                 .record();
  }
  write_file(box / fmt::format("box/checkpoint/mountpoints-{}.img", space), image);
}

void check_packed_or_not(const BoxedSpecimen& box, const std::string& expected) {
  box.in_shell("tar cf box.tar -C box .; tar czf box.tgz box; rm -rf imported");
  REQUIRE(box.try_here({"import", "box.tar", "-D", "imported", "--no-sync"}).status == 0);
  for (const std::string source : {"box", "box/checkpoint", "box.tar", "box.tgz", "imported"}) {
    CAPTURE(source);
    CHECK(box.table({source}) == expected);
  }
}

TEST_CASE("a file on a tmpfs comes from the image of the mount that the process saw", "[files]") {
  const BoxedSpecimen box;
  box.in_shell(R"(put right a/table.dat; put wrong b/table.dat; put right b/part/table.dat
                  put wrong c/srv/table.dat; tar cf box/rootfs-diff.tar -C c .
                  tar czSf box/checkpoint/tmpfs-dev-40.tar.gz.img -C a .
                  tar czSf box/checkpoint/tmpfs-dev-41.tar.gz.img -C b .)");
  SECTION("one mount") { write_mounts(box, {{2, 1, 40, "/", "/srv"}, {3, 1, 41, "/", "/sr"}}); }
  SECTION("mounted over") { write_mounts(box, {{3, 2, 40, "/", "/srv"}, {2, 1, 41, "/", "/srv"}}); }
  SECTION("a part of one") { write_mounts(box, {{2, 1, 41, "/part", "/srv"}}); }
  SECTION("one that a later mount hides") {
    write_mounts(box, {{2, 1, 41, "/table.dat", "/srv/table.dat"}, {3, 1, 40, "/", "/srv"}});
  }
  check_packed_or_not(box, "right");

  write_mounts(box, {{2, 1, 41, "/", "/srv"}}, 14);
  CHECK(box.table() == "missing");
}

TEST_CASE("a volume is found wherever a link in the image has put it", "[files]") {
  const BoxedSpecimen box;
  box.in_shell(R"(put right a/part/table.dat; put wrong a/table.dat
    mkdir box/volumes; tar cf box/volumes/data.tar -C a .
    echo '{"namedVolumes":[{"volumeName":"data","dest":"/link","SubPath":"part"}]}' > box/config.dump
    echo '{"mounts":[{"destination":"/link","type":"bind","source":"/disk/data/_data/part"}]}' > box/spec.dump)");
  write_mounts(box, {{2, 1, 8, "/data/_data/part", "/srv"}});
  check_packed_or_not(box, "right");

  box.in_shell("truncate -s 2000 box/volumes/data.tar");
  CHECK(box.table() == "missing");
  CHECK(contains(box.try_here({"info", "box"}).err, "data.tar is damaged"));
}

TEST_CASE("what a container wrote or deleted hides the files of its image", "[files]") {
  const BoxedSpecimen box;
  box.in_shell("put right base/srv/table.dat; image app base; mkdir -p diff/srv");
  REQUIRE(box.table({"box", "--image", "oci"}) == "right");
  box.in_shell(GENERATE(R"(echo '["/srv/table.dat"]' > box/deleted.files)",
                        R"(echo '["/srv"]' > box/deleted.files)", "touch diff/srv/.wh.table.dat",
                        "touch diff/srv/.wh..wh..opq", "echo since > diff/srv/table.dat"));
  box.in_shell("tar cf box/rootfs-diff.tar -C diff .");
  CHECK(box.table({"box", "--image", "oci"}) == "missing");
  CHECK(box.table({"box", "--sysroot", "base"}) == "missing");
}

TEST_CASE("a file that the process could write to is not taken from the image", "[files]") {
  NEEDS("crit");
  const BoxedSpecimen box;
  box.in_shell("put wrong base/srv/table.dat; image app base");
  const Specimen::Region& table = box.regions().at(3);
  const std::string image = box / fmt::format("box/checkpoint/mm-{}.img", table.pid);
  Json space = Json::parse(output_of({"crit", "decode", "-i", image}));
  for (Json& area : space["entries"][0]["vmas"]) {
    if (area["start"] == table.range.start.value())
      area.update({{"prot", PROT_READ | PROT_WRITE}, {"flags", MAP_SHARED}});
  }
  write_file(box / "space.json", space.dump());
  output_of({"crit", "encode", "-i", box / "space.json", "-o", image});
  CHECK(box.table({"box", "--image", "oci"}) == "missing");

  box.in_shell("put right diff/srv/table.dat; tar cf box/rootfs-diff.tar -C diff .");
  CHECK(box.table({"box", "--image", "oci"}) == "right");
  CHECK(contains(box.try_here({"info", "box"}).err, "may be older or newer"));
}

TEST_CASE("a bind mount's file comes from its source or a sysroot, never from the image",
          "[files]") {
  const BoxedSpecimen box;
  box.in_shell(R"(put wrong base/srv/table.dat; image app base; put right copy/table.dat
    echo '{"mounts":[{"destination":"/srv/","options":["rbind"],"source":"'$PWD'/host"}]}' > box/spec.dump)");
  CHECK(box.table({"box", "--image", "oci"}) == "missing");
  CHECK(box.table({"box", "--image", "oci", "--sysroot", "/srv=copy"}) == "right");
  CHECK(contains(box.try_here({"info", "box", "--sysroot", "base"}).err, "was on a mount"));
  box.in_shell("put right host/table.dat; touch -d 2001-01-01 host/table.dat");
  CHECK(box.table({"box", "--image", "oci"}) == "right");
  box.in_shell("cp wrong host/table.dat; touch -d tomorrow -r box/checkpoint/inventory.img host/*");
  CHECK(box.table({"box", "--image", "oci"}) == "missing");
}

TEST_CASE("sysroots are tried in order, and one for a folder hides those around it", "[files]") {
  const BoxedSpecimen box;
  box.in_shell(
      R"(put right good/srv/table.dat; put wrong bad/srv/table.dat; mkdir -p empty short/srv
                  echo short > short/srv/table.dat; cp -r good a=b; mkdir out; ln -s ../right out/table.dat)");
  const auto with = [&](const Words& roots) {
    Words arguments{"box"};
    for (const std::string& root : roots) arguments.insert(arguments.end(), {"--sysroot", root});
    return box.table(arguments);
  };
  CHECK(with({"empty", "short", "good", "bad"}) == "right");
  CHECK(with({"bad", "/srv/=good/srv"}) == "right");
  CHECK(with({"/srv/table.dat=right"}) == "right");
  CHECK(with({"/=good"}) == "right");
  CHECK(with({box / "a=b"}) == "right");
  CHECK(with({"bad", "/srv=empty"}) == "missing");
  CHECK(with({"/sr=good/srv"}) == "missing");
  CHECK(with({"/srv=out"}) == "missing");
  CHECK(contains(with({"/srv=nowhere"}), "No such file"));
}

TEST_CASE("info names the container, pod, image and engine", "[files]") {
  const auto [config, notes, expected] = GENERATE(table<std::string, std::string, Words>({
      {R"({"id":"c1","name":"web","pod":"9f","CreateCommand":["podman","run","--pod","new:shop"],
           "rootfsImageID":"ab12","rootfsImageName":"localhost/app:1"})",
       R"({"io.container.manager":"libpod"})",
       {"Podman", "web", "shop", ""}},
      {R"({"id":"c1","name":"k8s_web_shop_sales_0","rootfsImageRef":"ab12",
           "rootfsImageName":"localhost/app:1"})",
       R"({"io.container.manager":"cri-o","io.kubernetes.cri-o.Metadata":"{\"name\":\"web\"}",
           "io.kubernetes.pod.name":"shop","io.kubernetes.pod.namespace":"sales"})",
       {"CRI-O", "web", "shop", "sales"}},
      {R"({"id":"c1","name":"web_shop_sales_0","rootfsImageRef":"localhost/app@sha256:ab12",
           "rootfsImageName":"localhost/app:1"})",
       R"({"io.kubernetes.cri.container-name":"web","io.kubernetes.cri.sandbox-name":"shop",
           "io.kubernetes.cri.sandbox-namespace":"sales"})",
       {"containerd", "web", "shop", "sales"}},
  }));
  const BoxedSpecimen box;
  write_file(box / "box/config.dump", config);
  write_file(box / "box/spec.dump", R"({"annotations":)" + notes + "}");
  memimg({"import", box / "box", "-D", box / "imported", "--no-sync"});
  for (const std::string source : {"box", "imported"}) {
    CHECK(memimg_json({"info", box / source})["container"] ==
          Json{{"engine", expected[0]},
               {"name", expected[1]},
               {"id", "c1"},
               {"pod", expected[2]},
               {"namespace", expected[3].empty() ? Json() : Json(expected[3])},
               {"image", "localhost/app:1"},
               {"image_id", "ab12"}});
  }
  const Outcome outcome = box.try_here({"info", "box"});
  for (const std::string& fact : expected) CHECK(contains(outcome.out, fact));
  CHECK(contains(outcome.err, "give --image a saved copy of localhost/app:1"));
  CHECK(memimg_json({"info", box.newest()})["container"].is_null());
}

TEST_CASE("a description or a list of mounts that makes no sense costs no memory", "[files]") {
  const BoxedSpecimen box;
  box.in_shell("put right a/srv/table.dat; tar cf box/rootfs-diff.tar -C a .");
  const std::string junk =
      GENERATE("", "[1]", "{", R"({"namedVolumes":[7,{"dest":[]}],"mounts":{}})");
  for (const std::string name : {"config.dump", "spec.dump", "checkpoint/mountpoints-1.img"})
    write_file(box / "box/" + name, junk);
  CHECK(box.table() == "right");
  CHECK(contains(box.try_here({"info", "box"}).err, "spec.dump is not JSON") ==
        !Json::accept(junk));
}

}  // namespace
}  // namespace memimg::test
