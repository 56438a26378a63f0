#include "images/remote/checkpoint_manifest.h"

#include <ctime>

#include "images/crypto/primitives.h"
#include "images/store/json_value.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr std::string_view kAnyCheckpointType = "application/vnd.memimg.checkpoint.";
constexpr const char* kCheckpointType = "application/vnd.memimg.checkpoint.v1+json";
constexpr const char* kTagKey = "memimg.level";
constexpr const char* kLevelTimeKey = "memimg.ns";
constexpr const char* kWatchKey = "memimg.watch";
constexpr const char* kNumberKey = "memimg.number";
constexpr const char* kClockLeadKey = "memimg.clock-lead";
constexpr const char* kTimeKey = "org.opencontainers.image.created";
constexpr const char* kTimeFormat = "%Y-%m-%dT%H:%M:%S";
constexpr int64_t kSecondNs = 1'000'000'000;
// A part or an index is held in memory whole.
constexpr uint64_t kLargestBlob = 512 * kMiB;

std::string rfc3339(int64_t time_ns) {
  time_ns = std::max<int64_t>(time_ns, 0);
  const auto seconds = static_cast<time_t>(time_ns / kSecondNs);
  tm fields{};
  std::string text(32, '\0');
  text.resize(strftime(text.data(), text.size(), kTimeFormat, gmtime_r(&seconds, &fields)));
  return fmt::format("{}.{:09}Z", text, time_ns % kSecondNs);
}

// Of what rfc3339() wrote; otherwise 0.
int64_t time_in(const std::string& text) {
  tm fields{};
  const char* const rest = strptime(text.c_str(), kTimeFormat, &fields);
  if (rest == nullptr) return 0;
  const int64_t seconds = std::clamp<int64_t>(timegm(&fields), 0, INT64_MAX / kSecondNs - 5);
  return seconds * kSecondNs +
         parse_number<uint32_t>(between(rest, ".", "Z").value_or("")).value_or(0);
}

}  // namespace

bool is_checkpoint_type(std::string_view media_type) {
  return media_type.starts_with(kAnyCheckpointType);
}

std::string PushedLevel::index_type(bool is_encrypted) {
  return fmt::format("application/vnd.memimg.index{}", is_encrypted ? "+age" : "");
}

std::string PushedLevel::part_type(bool is_encrypted) {
  return fmt::format("application/vnd.memimg.part{}", is_encrypted ? "+age" : "");
}

std::vector<Descriptor> PushedLevel::blobs() const {
  std::vector<Descriptor> all{index};
  all.insert(all.end(), parts.begin(), parts.end());
  return all;
}

uint64_t PushedLevel::bytes() const {
  uint64_t sum = index.size;
  for (const Descriptor& part : parts) sum += part.size;
  return sum;
}

std::optional<CheckpointManifest> CheckpointManifest::parse(const ManifestText& text,
                                                            const std::string& where) {
  const std::string type = JsonValue::parse(text.bytes)["config"]["mediaType"].text();
  if (!is_checkpoint_type(type)) return std::nullopt;
  if (type != kCheckpointType)
    fail(ErrorCode::kUnsupported, "{} has the newer type {}; upgrade memimg", where, type);
  OciManifest oci = OciManifest::parse(text.bytes, where);
  CheckpointManifest manifest{
      {},
      time_in(oci.annotations[kTimeKey]),
      oci.annotations.contains(kWatchKey),
      parse_number(oci.annotations[kNumberKey]),
      std::chrono::seconds(parse_number<int32_t>(oci.annotations[kClockLeadKey]).value_or(0))};
  for (Descriptor& blob : oci.layers) {
    Annotations about_level = std::exchange(blob.annotations, {});
    const std::string tag = about_level[kTagKey];
    const bool is_index = !tag.empty() && (blob.media_type == PushedLevel::index_type(true) ||
                                           blob.media_type == PushedLevel::index_type(false));
    const bool is_part =
        !manifest.levels.empty() &&
        blob.media_type == PushedLevel::part_type(manifest.levels.back().is_encrypted());
    if (blob.size > kLargestBlob || (!is_index && !is_part))
      fail_corrupt(where, "its blob {} is no part of a level", blob.digest);
    if (is_index) {
      manifest.levels.push_back({tag,
                                 std::move(blob),
                                 {},
                                 parse_number<int64_t>(about_level[kLevelTimeKey]).value_or(0)});
    } else {
      manifest.levels.back().parts.push_back(std::move(blob));
    }
  }
  if (manifest.levels.empty()) fail_corrupt(where, "its manifest lists no level");
  return manifest;
}

Descriptor CheckpointManifest::configuration() {
  return Descriptor::of(kCheckpointType, bytes_of(kConfiguration));
}

CheckpointManifest CheckpointManifest::ancestor(size_t count) const {
  if (count == levels.size()) return *this;
  const auto older = std::span(levels).first(count);
  return {.levels = {older.begin(), older.end()},
          .time_ns = older.back().time_ns,
          .clock_lead = clock_lead};
}

OciManifest CheckpointManifest::to_oci() const {
  OciManifest oci{configuration(), {}, {{kTimeKey, rfc3339(time_ns)}}};
  if (is_from_watch) oci.annotations[kWatchKey] = "true";
  if (number) oci.annotations[kNumberKey] = std::to_string(*number);
  if (clock_lead.count() != 0) oci.annotations[kClockLeadKey] = std::to_string(clock_lead.count());
  for (const PushedLevel& level : levels) {
    oci.layers.push_back(level.index);
    oci.layers.back().annotations[kTagKey] = level.tag;
    if (level.time_ns != 0)
      oci.layers.back().annotations[kLevelTimeKey] = std::to_string(level.time_ns);
    oci.layers.insert(oci.layers.end(), level.parts.begin(), level.parts.end());
  }
  return oci;
}

uint64_t CheckpointManifest::bytes() const {
  uint64_t sum = 0;
  for (const PushedLevel& level : levels) sum += level.bytes();
  return sum;
}

std::vector<std::string> CheckpointManifest::pins() const {
  constexpr size_t kPinBytes = 8;
  std::vector<std::string> pins;
  for (const PushedLevel& level : levels) {
    const std::string before = pins.empty() ? "" : pins.back();
    pins.push_back(to_hex(sha256(bytes_of(before + level.tag)).substr(0, kPinBytes)));
  }
  return pins;
}

}  // namespace memimg
