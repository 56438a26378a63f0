#include "images/remote/bucket_markers.h"

#include <thread>

#include "images/crypto/primitives.h"
#include "images/http/transport.h"
#include "images/util/file.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr size_t kMarkerIdBytes = 16;
constexpr const char* kMarkerFolder = ".memimg/";

// Unlike the steady clock, it counts the time for which this machine sleeps.
std::chrono::milliseconds time_since_boot() {
  timespec now{};
  clock_gettime(CLOCK_BOOTTIME, &now);
  return std::chrono::milliseconds(to_ns(now) / 1'000'000);
}

bool is_marker(std::string_view key, const MarkerKind& kind) {
  return is_hex_key(key, kind.key_start, 2 * kMarkerIdBytes);
}

// None if it has gone.
Claims read_claims(S3Client& client, const std::string& key) {
  const std::string bytes = read_small_object(client, key).value_or(HttpResponse{}).body;
  if (bytes.size() % sizeof(Claim) != 0) fail_corrupt(client.name_of(key), "it is no marker");
  Claims claims;
  for (size_t at = 0; at < bytes.size(); at += sizeof(Claim)) claims.insert(load<Claim>(bytes, at));
  return claims;
}

std::map<std::string, Claims> read_live_markers(S3Client& client, const MarkerKind& kind,
                                                std::vector<S3Entry> entries) {
  std::erase_if(entries, [&](const S3Entry& entry) {
    return !is_marker(entry.key, kind) || entry.age > kind.lease;
  });
  std::map<std::string, Claims> markers;
  for (const S3Entry& entry : entries) markers[entry.key];
  parallel_for(
      entries.size(),
      [&](size_t i) { markers.at(entries[i].key) = read_claims(client, entries[i].key); },
      S3Client::kRequestsAtOnce);
  return markers;
}

}  // namespace

Claim claim_on(std::string_view key) { return load<Claim>(sha256(bytes_of(key)), 0); }

Claims claims_on(const OciManifest& manifest) {
  Claims claims;
  for (const Descriptor& blob : manifest.blobs()) claims.insert(claim_on(key_of_blob(blob.digest)));
  return claims;
}

Marker::Marker(S3Client& client, MarkerKind kind, Claims claims)
    : client_(client),
      kind_(std::move(kind)),
      key_(kind_.key_start + to_hex(secret_bytes(kMarkerIdBytes))),
      claims_(std::move(claims)),
      written_at_(time_since_boot()) {
  write(claims_, /*is_repeatable=*/true);
}

Marker::~Marker() { release(/*is_repeatable=*/false); }

void Marker::write(const Claims& claims, bool is_repeatable) {
  std::string bytes;
  for (const Claim claim : claims) append(bytes, claim);
  const SmallObject object("application/octet-stream", std::move(bytes));
  S3Request request = object.put_request(key_);
  request.is_repeatable = is_repeatable;
  client_.require_ok(request, client_.send(request));
}

void Marker::require_time_left() const {
  if (time_since_boot() - written_at_.load() < kind_.lease / 2) return;
  fail(ErrorCode::kIo, "{} could not be renewed in time, so it is not safe to go on; try again",
       client_.name_of(key_));
}

void Marker::keep() {
  const std::lock_guard lock(mutex_);
  const std::chrono::milliseconds now = time_since_boot();
  if (now - written_at_.load() < kind_.lease / 8) return;
  require_time_left();
  write(claims_, /*is_repeatable=*/true);
  // Otherwise someone may have taken it for dead in between.
  require_time_left();
  written_at_ = now;
}

void Marker::refresh() noexcept {
  const std::chrono::milliseconds now = time_since_boot();
  std::chrono::milliseconds last = written_at_;
  if (now - last < kind_.lease / 8 || !written_at_.compare_exchange_strong(last, now)) return;
  try {
    write(claims_, /*is_repeatable=*/false);
  } catch (const std::exception&) {
    // There are several more tries before the lease runs out.
  }
}

HttpResponse Marker::send(S3Request request, const Claims& at_stake) {
  keep();
  int unanswered = 0;
  request.before_each_try = [&] {
    require_time_left();
    ++unanswered;
  };
  request.after_each_answer = [&] { --unanswered; };
  const auto note_doubt = [&] {
    const std::lock_guard lock(mutex_);
    if (unanswered > 0) in_doubt_.insert(at_stake.begin(), at_stake.end());
  };
  try {
    HttpResponse response = client_.send(request);
    note_doubt();
    return response;
  } catch (...) {
    note_doubt();
    throw;
  }
}

void Marker::release(bool is_repeatable) noexcept {
  if (std::exchange(is_released_, true)) return;
  try {
    if (in_doubt_.empty()) {
      client_.send({.method = "DELETE", .key = key_, .is_repeatable = is_repeatable});
    } else if (in_doubt_ != claims_) {
      write(in_doubt_, is_repeatable);
    }
  } catch (const std::exception&) {
    // The lease runs out.
  }
}

std::map<std::string, Claims> read_markers(S3Client& client, const MarkerKind& kind,
                                           const Marker& own) {
  std::vector<S3Entry> entries = client.list(kMarkerFolder);
  if (std::ranges::count(entries, own.key(), &S3Entry::key) == 0)
    fail_hidden_folder(client, kMarkerFolder);
  return read_live_markers(client, kind, std::move(entries));
}

void wait_for_markers(S3Client& client, const MarkerKind& kind, const Claims& claims, Marker& own) {
  constexpr int kMostLeases = 10;
  constexpr std::chrono::milliseconds kLongestPause{2000};
  const auto is_ours = [&](Claim claim) { return claims.contains(claim); };
  const std::chrono::milliseconds deadline = time_since_boot() + kMostLeases * kind.lease;
  std::set<std::string> awaited;
  for (std::chrono::milliseconds pause{50};; pause = std::min(2 * pause, kLongestPause)) {
    std::set<std::string> still;
    for (const auto& [key, theirs] : read_live_markers(client, kind, client.list(kind.key_start))) {
      if ((awaited.empty() || awaited.contains(key)) && std::ranges::any_of(theirs, is_ours))
        still.insert(key);
    }
    if (still.empty()) return;
    awaited = std::move(still);
    if (time_since_boot() > deadline) {
      fail(ErrorCode::kBusy, "a prune still holds {}; try again once it has ended",
           client.name_of(*awaited.begin()));
    }
    for (auto left = pause; left.count() > 0; left -= kCancelPeriod) {
      throw_if_cancelled(client.settings());
      own.keep();
      std::this_thread::sleep_for(std::min(left, kCancelPeriod));
    }
  }
}

void delete_dead_markers(S3Client& client, const BucketRules& rules) {
  for (const S3Entry& entry : client.list(kMarkerFolder)) {
    const std::string_view key = between(entry.key, "", kStagedSuffix).value_or(entry.key);
    const auto is_dead = [&](const MarkerKind& kind) {
      return is_marker(key, kind) && entry.age > kind.lease;
    };
    if (!is_dead(rules.push) && !is_dead(rules.prune) && !is_dead(rules.read)) continue;
    const S3Request request{"DELETE", entry.key};
    client.is_found(request, client.send(request));
  }
}

}  // namespace memimg
