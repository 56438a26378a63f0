// What a new level takes from one that it is a copy of.
#pragma once

#include "images/format/level.h"
#include "proto/memory.pb.h"

namespace memimg {

// The images that describe the level's processes, known to us or not, with its inventory.
DirectoryLayout lay_out_images_of(const Level& level);

// Gives `images` an inventory with the version that tells CRIU whether it can read the pages of
// `manifest`'s level. Other fields come from the one that is there, if any. `parent` may be null.
void fit_inventory(DirectoryLayout& images, const pb::Manifest& manifest, const Level* parent);

// Where CRIU restores a page set only from raw pages of the level itself.
RangeSet ranges_to_keep_plain(const Level& level, const std::string& page_set);

}  // namespace memimg
