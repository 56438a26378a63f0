#include "criu-mem/checkpoint/parking_layout.h"

#include "criu-mem/checkpoint/criu_constants.h"
#include "criu-mem/checkpoint/criu_registers.h"
#include "images/format/framing.h"

namespace memimg {
namespace {

// A page with a free one on each side, so that the kernel merges it with no mapping.
Range find_lone_page(const Process& process, uint64_t page_size) {
  Address start(kMiB);  // Above any usual vm.mmap_min_addr.
  for (const Mapping& mapping : process.mappings) {
    if (!mapping.range.intersect(Range::of(start - page_size, 3 * page_size)).empty())
      start = mapping.range.end + page_size;
  }
  return Range::of(start, page_size);
}

// Private anonymous memory is what CRIU puts under the userfaultfd.
void add_code_page(Range page, pb::AddressSpace& space) {
  pb::Area& area = *space.add_areas();
  area.set_start(page.start.value());
  area.set_end(page.end.value());
  area.set_offset(0);
  area.set_object_id(0);
  area.set_protection(Mapping::kRead | Mapping::kExecute);
  area.set_mmap_flags(criu::kMapPrivate | criu::kMapAnonymous);
  area.set_status(criu::kRegular | criu::kAnonymousPrivate);
  area.set_unused_descriptor(-1);
  auto& areas = *space.mutable_areas();
  const auto next = std::find_if(areas.pointer_begin(), areas.pointer_end(),
                                 [&](const pb::Area* other) { return other->end() >= area.end(); });
  std::rotate(next, areas.pointer_end() - 1, areas.pointer_end());
}

// CRIU keeps the signal mask of a process's first thread with the process.
Parking::Thread park_thread(Address start, pb::Task& task) {
  const Parking::Thread before{exchange_pc(task, start), task.has_process()
                                                             ? task.process().blocked()
                                                             : task.thread().blocked()};
  task.has_process() ? task.mutable_process()->set_blocked(UINT64_MAX)
                     : task.mutable_thread()->set_blocked(UINT64_MAX);
  return before;
}

template <typename Record, typename Edit>
void edit_image(DirectoryLayout& images, const std::string& name, Magic magic, const Edit& edit) {
  auto record = ImageReader(name, images.at(name), magic).expect<Record>();
  edit(record);
  images[name] = ImageBuilder(magic).add(record).layout();
}

}  // namespace

Parking park_in_images(const Process& process, uint64_t page_size, DirectoryLayout& images) {
  Parking parking{find_lone_page(process, page_size), {}};
  edit_image<pb::AddressSpace>(
      images, fmt::format("mm-{}.img", process.pid), Magic::kAddressSpace,
      [&](pb::AddressSpace& space) { add_code_page(parking.page, space); });
  for (const Thread& thread : process.threads) {
    edit_image<pb::Task>(images, fmt::format("core-{}.img", thread.tid), Magic::kTask,
                         [&](pb::Task& task) {
                           parking.threads[thread.tid] = park_thread(parking.page.start, task);
                         });
  }
  return parking;
}

}  // namespace memimg
