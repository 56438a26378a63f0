#include "criu-mem/capture/survey/shared_object.h"

#include "images/runs/page_set_name.h"

namespace memimg {
namespace {

RangeSet moved(const RangeSet& ranges, Range from, Address to) {
  RangeSet result;
  for (const Range& range : ranges.within(from))
    result.add(Range::of(to + (range.start - from.start), range.size()));
  return result;
}

bool can_write_to_file(const Area& area) {
  return area.has(Mapping::kWritesThrough) && area.device != 0 && !area.has(Area::kIo);
}

}  // namespace

RangeSet SharedObject::View::addresses_of(const RangeSet& in_object) const {
  return moved(in_object, offsets(), area.range.start);
}

RangeSet SharedObject::View::offsets_of(const RangeSet& addresses) const {
  return moved(addresses, area.range, offsets().start);
}

std::string SharedObject::page_set() const {
  return shared_page_set(static_cast<uint32_t>(views.front().area.inode));
}

std::vector<SharedObject> find_large_objects(const std::vector<AddressSpace>& spaces,
                                             FileCatalog& catalog, const CaptureOptions& options) {
  std::map<ino_t, uint64_t> mapped_bytes;
  for (const AddressSpace& space : spaces) {
    for (const Area& area : space.areas) {
      if (can_write_to_file(area)) mapped_bytes[area.inode] += area.range.size();
    }
  }
  std::vector<SharedObject> objects;
  for (const AddressSpace& space : spaces) {
    for (const Area& area : space.areas) {
      if (!can_write_to_file(area) || mapped_bytes[area.inode] < kLargeObjectBytes) continue;
      const LiveFile& file = catalog.find(space.process.live_tid(), area);
      if (!file.in_memory) continue;
      auto object = std::ranges::find(objects, &file, &SharedObject::file);
      if (object == objects.end()) object = objects.insert(object, {&file, {}, {}});
      const SharedObject::View& view =
          object->views.emplace_back(SharedObject::View{space.process.pid, area});
      if (!is_left_out(area, options)) object->captured.add(view.offsets());
    }
  }
  std::erase_if(objects, [](const SharedObject& object) {
    return object.captured.bytes() < kLargeObjectBytes;
  });
  return objects;
}

}  // namespace memimg
