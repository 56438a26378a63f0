// The pictures of a timeline, as SVG. All but the small one have the levels in the same places.
#pragma once

#include "criu-mem/analysis/growth.h"
#include "criu-mem/analysis/heat_map.h"

namespace memimg {

// The style sheet has a colour for this many bands: "band0" and up.
inline constexpr size_t kColouredBands = 6;
// And for this many degrees of change: "heat0" and up.
inline constexpr size_t kShades = 5;

// `levels` are oldest first. The first of `series` are each a band, over one for all the rest.
std::string draw_growth(std::span<const ChainLevel> levels, std::span<const Growth::Series> series,
                        size_t bands);
std::string draw_heat_map(std::span<const ChainLevel> levels, const HeatMap& heat,
                          uint64_t page_size);
std::string draw_freezes(std::span<const ChainLevel> levels);
std::string draw_disk_bytes(std::span<const ChainLevel> levels);
// For a row of a table.
std::string draw_small(std::span<const Growth::Size> sizes);

}  // namespace memimg
