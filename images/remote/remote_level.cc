#include "images/remote/remote_level.h"

#include "images/format/level.h"

namespace memimg {

RemoteLevel::RemoteLevel(std::shared_ptr<Repository> repository, PushedLevel blobs,
                         std::shared_ptr<const age::Identities> identities, std::string place)
    : repository_(std::move(repository)),
      blobs_(std::move(blobs)),
      identities_(std::move(identities)),
      place_(std::move(place)),
      ciphers_(blobs_.parts.size()) {
  std::string packed(blobs_.index.size, '\0');
  read_checked_blob(*repository_, blobs_.index, writable_bytes_of(packed));
  if (blobs_.is_encrypted()) packed = age::decrypt(packed, *identities_, place_);
  index_ = unpack_index(packed, place_);
  lay_out_files();
  check_parts();
}

void RemoteLevel::lay_out_files() {
  constexpr uint64_t kSmallImageBytes = 2 * kMiB;
  uint64_t pages_end = 0;
  for (const pb::PushedFile& file : index_.files()) {
    Entry& entry = files_[file.name()] = {&file, Range::of(Address(body_size_), 0)};
    if (!is_in_body(file)) continue;
    for (const Range& data : data_of(file)) {
      entry.pieces.push_back({data, entry.in_body.end});
      entry.in_body.end += data.size();
    }
    body_size_ = entry.in_body.end.value();
    if (names::is_page_layer(file.name())) pages_end = body_size_;
  }
  small_images_ = {
      Address(std::max(pages_end, body_size_ - std::min(body_size_, kSmallImageBytes))),
      Address(body_size_)};
}

void RemoteLevel::check_parts() const {
  const uint64_t count = PartShape::count(body_size_, index_.part_size());
  bool agrees = index_.tag() == blobs_.tag && count == blobs_.parts.size() &&
                count == static_cast<uint64_t>(index_.parts_size());
  for (int i = 0; agrees && i < index_.parts_size(); ++i) {
    const pb::PushedPart& part = index_.parts(i);
    agrees = part.digest() == blobs_.parts[i].digest &&
             part.age_header().empty() != blobs_.is_encrypted() &&
             shape(i).blob_size() == blobs_.parts[i].size &&
             shape(i).chunks() == static_cast<uint64_t>(part.checksums_size());
  }
  if (!agrees) fail_corrupt(place_, "its manifest lists other blobs than its index does");
}

PartShape RemoteLevel::shape(uint64_t part) const {
  return PartShape::of(part, body_size_, index_.part_size(),
                       index_.parts(static_cast<int>(part)).age_header().size());
}

// The header is the index's copy. That spares a request, and no other blob opens under it.
const age::FileCipher& RemoteLevel::cipher_of(uint64_t part) const {
  LazyCipher& lazy = ciphers_[part];
  const std::lock_guard lock(lazy.mutex);
  if (!lazy.cipher)
    lazy.cipher.emplace(index_.parts(static_cast<int>(part)).age_header(), *identities_, place_);
  return *lazy.cipher;
}

bool RemoteLevel::is_right(uint64_t chunk, Bytes plain) const {
  const uint64_t part = part_of(chunk);
  const auto inside = static_cast<int>(chunk - shape(part).first_chunk());
  return chunk_checksum(plain, chunk) == index_.parts(static_cast<int>(part)).checksums(inside);
}

bool RemoteLevel::decode(uint64_t chunk, Bytes stored, MutableBytes plain) const {
  if (blobs_.is_encrypted()) {
    const PartShape part = shape(part_of(chunk));
    const uint64_t inside = chunk - part.first_chunk();
    if (!cipher_of(part_of(chunk)).open(inside, inside + 1 == part.chunks(), stored, plain))
      return false;
  } else if (stored.data() != plain.data()) {
    std::ranges::copy(stored, plain.begin());
  }
  return is_right(chunk, plain);
}

void RemoteLevel::fetch(uint64_t first, uint64_t last,
                        const std::function<void(uint64_t, Bytes)>& take) const {
  const uint64_t number = part_of(first);
  const PartShape part = shape(number);
  uint64_t next = first - part.first_chunk();
  // The blob's own header comes with its first chunk, so that no byte of it goes unchecked.
  const std::string_view header =
      next == 0 ? index_.parts(static_cast<int>(number)).age_header() : std::string_view();
  const Range range{part.in_blob(next).start - header.size(),
                    part.in_blob(last - part.first_chunk()).end};
  std::string gathered;
  repository_->read_blob(blobs_.parts[number], range, [&](Bytes bytes) {
    while (!bytes.empty()) {
      const size_t lead = next == 0 ? header.size() : 0;
      const size_t size = lead + part.in_blob(next).size();
      Bytes whole = bytes.first(std::min(bytes.size(), size - gathered.size()));
      bytes = bytes.subspan(whole.size());
      if (whole.size() < size) whole = bytes_of(gathered += text_of(whole));
      if (whole.size() < size) return;
      // A chunk that follows a wrong header is handed on from the wrong place, and so fails.
      const bool has_header = text_of(whole).starts_with(header.substr(0, lead));
      take(part.first_chunk() + next++, whole.subspan(has_header ? lead : 0, size - lead));
      gathered.clear();
    }
  });
}

void RemoteLevel::fail_chunk(uint64_t chunk) const {
  const PartShape part = shape(part_of(chunk));
  fail_wrong_blob(place_, blobs_.parts[part_of(chunk)],
                  fmt::format("was changed or swapped, at or before byte {}",
                              part.in_blob(chunk - part.first_chunk()).end.value()));
}

}  // namespace memimg
