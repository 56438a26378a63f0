#pragma once

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"
#include "criu-mem/model/records.h"

namespace memimg {

// The ELF images in a process's memory, and what its dynamic loader has recorded about them.
// Memory that is missing or makes no sense ends a list early.
class Loader {
 public:
  struct Image {
    Range range;  // From its first byte to the end of its last segment.
    const Mapping* first;
    ElfImage elf;

    Range segment(const Elf64_Phdr& header) const {
      return Range::of(Address(elf.bias(range.start) + header.p_vaddr), header.p_memsz);
    }
  };
  // An entry of the link map.
  struct Object {
    Address address;
    Address dynamic;
    Address name_address;
    std::string name;
  };

  Loader(const ProcessRecord& process, uint64_t page_size);

  // In address order; the vdso is one.
  const std::vector<Image>& images() const { return images_; }
  const Image* image_at(Address address) const;
  // The loader's r_debug, one for each namespace.
  const std::vector<Address>& rendezvous() const { return rendezvous_; }
  const std::vector<Object>& objects() const { return objects_; }

  // Adds the objects of a link map that was found some other way.
  void follow_link_map(Address first);

  std::optional<Address> pointer_at(Address address) const;

 private:
  void find_images(const Process& process, uint64_t page_size);
  std::optional<Address> find_rendezvous(const Process& process) const;

  const RunMap& memory_;
  const Abi* abi_;
  std::vector<Image> images_;
  std::vector<Address> rendezvous_;
  std::vector<Object> objects_;
};

}  // namespace memimg
