// Files from a container's image. skopeo makes the other formats, and Podman's storage.
#include "test/support/boxed_specimen.h"
#include "test/support/mounts.h"

namespace memimg::test {
namespace {

// Makes the folders "low" and "high", and says what the two together show.
const std::vector<std::pair<std::string, std::string>> kLayerings{
    {"put wrong low/srv/table.dat; put right high/srv/table.dat", "right"},
    {"put right low/srv/table.dat; put wrong high/srv/other", "right"},
    {"put right low/srv/table.dat; put /dev/null high/srv/.wh.table.dat", "missing"},
    {"put right low/srv/table.dat; put /dev/null high/.wh.srv", "missing"},
    {"put right low/srv/table.dat; put /dev/null high/srv/.wh..wh..opq", "missing"},
    {"put wrong low/srv/table.dat; put right high/srv/table.dat; touch high/srv/.wh..wh..opq",
     "right"},
    {"put right low/srv/table.dat; put wrong high/srv", "missing"},
    {"put wrong low/srv/table.dat; put right low/data/a; mkdir -p high/data; ln -s ../../data "
     "high/srv;"
     "ln -s /data/a high/data/table.dat",
     "right"},
    {"put right low/a; mkdir low/srv; ln low/a low/srv/table.dat; put wrong high/a", "right"},
    {"mkdir -p low/srv high; ln -s $PWD/right low/srv/table.dat", "missing"},
    {"mkdir -p low/srv high; ln -s table.dat low/srv/table.dat", "missing"},
};

std::string make_image(const BoxedSpecimen& box, const std::string& layering) {
  std::string id =
      box.in_shell("rm -rf low high oci entries; " + layering + "; image app low high");
  write_file(box / "box/config.dump",
             Json{{"rootfsImageID", id}, {"rootfsImageName", "localhost/app:latest"}}.dump());
  return id;
}

// `storage` is DRIVER@FOLDER. A namespace of its own takes away the mounts that this leaves.
void store_image(const BoxedSpecimen& box, const std::string& storage) {
  box.in_shell(
      fmt::format("unshare -m skopeo --insecure-policy copy -q oci:oci:app "
                  "'containers-storage:[{}+{}]localhost/app'",
                  storage, box / "run"));
}

TEST_CASE("an image's layers are read as an engine stacks them", "[files]") {
  const BoxedSpecimen box;
  for (const auto& [layering, expected] : kLayerings) {
    CAPTURE(layering);
    make_image(box, layering);
    CHECK(box.table({"box", "--image", "oci"}) == expected);
  }
}

TEST_CASE("the same layers are read in Podman's storage", "[files]") {
  NEEDS("root", "overlay", "skopeo");
  const std::string driver = GENERATE("overlay", "vfs");
  const BoxedSpecimen box;
  const MountPoint storage;
  REQUIRE(mount("test", storage.path().c_str(), "tmpfs", 0, nullptr) == 0);
  write_file(box / "storage.conf", "[storage]\ngraphroot = \"" + storage.path() + "\"\n");
  // Each image takes the tag from the one before.
  for (const auto& [layering, expected] : kLayerings) {
    CAPTURE(layering);
    make_image(box, layering);
    store_image(box, driver + "@" + storage.path());
    CHECK(box.table({"box"}, {"CONTAINERS_STORAGE_CONF=storage.conf"}) == expected);
  }
}

TEST_CASE("Podman's storage is found as Podman finds it, and an image by its id", "[files]") {
  NEEDS("root", "namespaces", "skopeo");
  const BoxedSpecimen box;
  const std::string storage = box / "data/containers/storage";
  make_image(box, "mkdir low; put right high/srv/table.dat");
  store_image(box, "vfs@" + storage);
  const std::string config = read_file(box / "box/config.dump");
  const std::string newer = make_image(box, "mkdir low; put wrong high/srv/table.dat");
  store_image(box, "vfs@" + storage);
  write_file(box / "box/config.dump", config);

  CHECK(box.table() == "missing");
  CHECK(box.table({"box"}, {"XDG_DATA_HOME=" + box / "data"}) == "right");
  CHECK(box.table({"box"}, {"STORAGE_OPTS=vfs.imagestore=" + storage}) == "right");
  box.in_shell("mkdir -p home/.local home/.config/containers; ln -s ../../data home/.local/share");
  CHECK(box.table({"box"}, {"-u", "XDG_DATA_HOME", "HOME=" + box / "home"}) == "right");
  for (const std::string setting :
       {"[storage]\r\n# graphroot = "
        "\"/no\"\r\nrootless_storage_path='$BOX/data/containers/storage'\r\n",
        "[storage.options] # it's here\nadditionalimagestores = [\n  \"/none\", # a = b\n"
        "  \"${BOX}/data/containers/storage\",\n]\n"}) {
    write_file(box / "home/.config/containers/storage.conf", setting);
    CHECK(box.table({"box"}, {"XDG_CONFIG_HOME=" + box / "home/.config", "BOX=" + box / ""}) ==
          "right");
  }
  write_file(box / "box/spec.dump", Json{{"root", {{"path", storage + "/vfs/dir/1"}}}}.dump());
  CHECK(box.table() == "right");
  CHECK(contains(box.try_here({"info", "box", "--image", "app"}).err,
                 "app has the id " + newer.substr(0, 12)));
}

TEST_CASE("an image, or a checkpoint's, is read in each form that skopeo writes", "[files]") {
  NEEDS("skopeo");
  const BoxedSpecimen box;
  make_image(box, "put wrong low/srv/table.dat; put right high/srv/table.dat");
  box.in_shell(R"(image checkpoint box
    for name in app checkpoint; do
      copy() { skopeo --insecure-policy copy -q oci:oci:$name "$@"; }
      copy oci:$name.layout --dest-compress-format zstd; copy oci-archive:$name.oci; copy dir:$name.dir
      copy docker-archive:$name.docker:localhost/$name; gzip -k $name.docker
      mkdir $name.unpacked; tar xf $name.docker -C $name.unpacked
    done)");
  for (const std::string form : {"layout", "oci", "dir", "docker", "docker.gz", "unpacked"}) {
    CAPTURE(form);
    CHECK(box.table({"checkpoint." + form, "--image", "app." + form}) == "right");
    CHECK(box.try_here({"info", "checkpoint." + form}, {"TMPDIR=/nowhere"}).status == 0);
  }
  CHECK(box.table({"docker-archive:checkpoint.docker", "--image", "oci-archive:app.oci"}) ==
        "right");
}

TEST_CASE("of several images, the container's is taken, or they are listed", "[files]") {
  const BoxedSpecimen box;
  make_image(box, "put wrong low/srv/table.dat; put right high/srv/table.dat");
  box.in_shell("image older low; image localhost/checkpoint:1 box; tar cf oci.tar -C oci .");
  for (const std::string layout : {"oci", "oci.tar"}) {
    CHECK(box.table({layout + "/checkpoint:1", "--image", layout}) == "right");
    CHECK(contains(box.try_here({"info", layout}).err,
                   fmt::format("{0}/app, {0}/older, {0}/localhost/checkpoint:1", layout)));
    check_refused({"info", box / layout + ":older"}, "an image, but not of a checkpoint");
    check_refused({"info", box.newest(), "--image", box / layout}, layout + "/older");
  }
  check_refused({"info", box / "box", "--image", box / "low"}, "give --sysroot");
  check_refused({"info", box / "box", "--image", box / "none"}, "neither a file nor an image");
}

TEST_CASE("a layer that is damaged or gone does not let a lower one show", "[files]") {
  const BoxedSpecimen box;
  make_image(box, "put wrong low/srv/table.dat; put right high/srv/table.dat");
  box.in_shell("truncate -s -6 oci/blobs/sha256/$(sum layer.gz)");
  CHECK(box.table({"box", "--image", "oci"}) == "missing");
  box.in_shell("rm oci/blobs/sha256/$(sum layer.gz)");
  check_refused({"info", box / "box", "--image", box / "oci"}, "lacks a layer");
}

TEST_CASE("a compressed layer that is not the one its digest names is not used", "[files]") {
  const BoxedSpecimen box;
  make_image(box, "mkdir low; put right high/srv/table.dat");
  box.in_shell(R"(put wrong high/srv/table.dat; tar cz -C high . > oci/blobs/sha256/$(sum layer.gz)
    image checkpoint box; touch box/other; tar cz -C box . > oci/blobs/sha256/$(sum layer.gz))");
  CHECK(box.table({"box", "--image", "oci"}) == "missing");
  check_refused({"info", box / "oci/checkpoint"}, "does not match its SHA-256");
}

TEST_CASE("this machine's file stands in for a container's only if more than its size fits",
          "[files]") {
  const BoxedSpecimen box;
  const auto with_hosts = [&] {
    return run({"unshare", "-m", "sh", "-c", R"(mount --bind "$0" /srv; exec "$@")", box / "host",
                built("memimg"), "maps", box / "box", "--json"})
        .out;
  };
  NEEDS("root", "namespaces");
  box.in_shell("put wrong host/table.dat; touch -d 2001-01-01 host/table.dat");
  CHECK_FALSE(contains(with_hosts(), "absent: /srv/table.dat"));
  write_file(box / "box/config.dump", R"({"rootfsImageName":"localhost/elsewhere"})");
  CHECK(contains(with_hosts(), "absent: /srv/table.dat"));
}

}  // namespace
}  // namespace memimg::test
