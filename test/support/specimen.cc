#include "test/support/specimen.h"

#include <sstream>

namespace memimg::test {
namespace {

std::string varint(uint64_t value) {
  std::string bytes;
  for (; value >= 0x80; value >>= 7) bytes += static_cast<char>(value | 0x80);
  return bytes + static_cast<char>(value);
}

// As specimen.c writes it.
std::string table_file() {
  std::string bytes;
  for (int page = 0; page < 64; ++page) {
    for (int at = 0; at < 4096; at += 64) {
      std::string line =
          fmt::format("region=3 page={:02} generation=0 offset={:04}{:21}\n", page, at, "");
      line.resize(64);
      bytes += line;
    }
  }
  return bytes;
}

}  // namespace

Specimen::Specimen(const std::string& set) : directory_(scratch_ / set) {
  shell(R"(cd "$1"; tar xzf "$2"; mkdir -p root/srv)",
        {scratch_.path(), test_data(set + ".tar.gz")});
  const std::string root =
      shared_file(fmt::format("criu-images/{}-root.tar.gz", set.substr(0, set.find('-'))));
  status_of(root) ? void(output_of({"tar", "xzf", root, "--strip-components=1", "-C", sysroot()}))
                  : write_file(sysroot() + "/srv/table.dat", table_file());
  std::istringstream lines(read_file(directory_ + "/expected.txt"));
  std::string address;
  uint64_t size = 0;
  for (Region region; lines >> newest_ >> region.pid >> address >> size >> region.sha256;) {
    region.range = Range::of(Address(std::stoull(address, nullptr, 16)), size);
    regions_.push_back(region);
  }
  REQUIRE(regions_.size() == 10);
}

void Specimen::check_regions(const std::string& source) const {
  OpenOptions options;
  options.sysroot = sysroot();
  const Snapshot snapshot = Snapshot::open(source, options);
  for (const Region& region : regions_) {
    CAPTURE(source, region.pid, region.range);
    CHECK(sha256(read_memory(snapshot, region.range, region.pid)) == region.sha256);
  }
}

void edit_image(const std::string& path, const std::function<void(Json& entries)>& edit) {
  Json image = Json::parse(output_of({"crit", "decode", "-i", path}));
  edit(image["entries"]);
  write_file(path + ".json", image.dump());
  shell(R"(crit encode -i "$1.json" -o "$1"; rm "$1.json")", {path});
}

std::string sha256(std::string_view bytes) {
  const Scratch scratch;
  write_file(scratch / "bytes", bytes);
  return output_of({"sha256sum", scratch / "bytes"}).substr(0, 64);
}

Wire& Wire::number(uint32_t field, uint64_t value) {
  message_ += varint(field << 3) + varint(value);
  return *this;
}

Wire& Wire::bytes(uint32_t field, std::string_view value) {
  (message_ += varint(field << 3 | 2) + varint(value.size())) += value;
  return *this;
}

Wire& Wire::packed(uint32_t field, const std::vector<uint64_t>& values) {
  std::string all;
  for (const uint64_t value : values) all += varint(value);
  return bytes(field, all);
}

std::string Wire::record() const {
  std::string framed;
  append(framed, static_cast<uint32_t>(message_.size()));
  return framed + message_;
}

}  // namespace memimg::test
