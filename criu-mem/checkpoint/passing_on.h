// What a new level takes from one that it is a copy of.
#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "images/format/chain.h"
#include "proto/memory.pb.h"

namespace memimg {

// The images that describe the level's processes, known to us or not, with its inventory.
DirectoryLayout lay_out_images_of(const Level& level);

// The same for the newest level of a chain, as a snapshot carries them.
std::shared_ptr<const OriginalImages> images_of_newest(std::shared_ptr<Chain> chain);

// The inventory version that tells CRIU whether it can read the pages of `manifest`'s level; 0 if
// any CRIU can. `parent` may be null.
uint32_t least_inventory_version(const pb::Manifest& manifest, const Level* parent);

// Gives `images` an inventory with at least that version. Other fields come from the one that is
// there, if any.
void fit_inventory(DirectoryLayout& images, const pb::Manifest& manifest, const Level* parent);

// `space` is the page set's address space, if the caller has read it already.
RestoreRules restore_rules_of(const Level& level, const std::string& page_set,
                              const pb::AddressSpace* space = nullptr);

}  // namespace memimg
