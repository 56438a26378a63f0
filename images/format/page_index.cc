#include "images/format/page_index.h"

namespace memimg {

uint32_t PageIndex::add_origin(Origin origin) {
  origins_.push_back(std::move(origin));
  return origins_.size() - 1;
}

PageIndex::Slot& PageIndex::slot_for(Hash hash) {
  const std::span<Slot> slots = slots_.as<Slot>();
  for (size_t at = hash.low % slots.size();; at = at + 1 == slots.size() ? 0 : at + 1) {
    const Hash there{slots[at].low, slots[at].high};
    if (there == hash || !there.known()) return slots[at];
  }
}

void PageIndex::grow() {
  const size_t capacity = std::max<size_t>(4096, used_ * 2);
  const Buffer old = std::exchange(slots_, Buffer(capacity * sizeof(Slot)));
  for (const Slot& slot : old.as<Slot>()) {
    if (const Hash hash{slot.low, slot.high}; hash.known()) slot_for(hash) = slot;
  }
}

std::optional<PageIndex::Place> PageIndex::find_or_add(Hash hash, Place place) {
  if (!hash.known()) return std::nullopt;
  if (used_ * 5 >= slots_.as<Slot>().size() * 4) grow();
  Slot& slot = slot_for(hash);
  if (Hash{slot.low, slot.high}.known()) return Place{slot.origin, Address(slot.address)};
  slot = {hash.low, hash.high, place.address.value(), place.origin};
  ++used_;
  return std::nullopt;
}

}  // namespace memimg
