#pragma once

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"
#include "criu-mem/model/records.h"

namespace memimg {

// The ELF images in a process's memory, and what its dynamic loader has recorded about them. An
// image is something that the loader lists or that is executable, whatever memory it is in now.
// Memory that is missing or makes no sense ends a list early.
class Loader {
 public:
  struct Image {
    Range range;  // From its first byte to the end of its last segment.
    const Mapping* first;
    // It has no segments if its headers are not in memory. Then all that is known is what it maps.
    ElfImage elf;
    std::string name = {};
    std::optional<size_t> file = {};  // What it was loaded from, if that is still mapped.
    uint64_t file_offset = 0;         // Where it begins there, as inside a zip.
    bool has_wrong_file = false;      // The file that was found for it is some other program.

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
    uint64_t bias = 0;
  };

  Loader(const ProcessRecord& process, uint64_t page_size);

  // In address order; the vdso is one.
  const std::vector<Image>& images() const { return images_; }
  const Image* image_at(Address address) const;
  // Null if they are not known. A static program has no dynamic linker.
  const Image* program() const;
  const Image* linker() const;
  // The loader's r_debug, one for each namespace.
  const std::vector<Address>& rendezvous() const { return rendezvous_; }
  const std::vector<Object>& objects() const { return objects_; }

  // Adds the objects of a link map that was found some other way.
  void follow_link_map(Address first);

  std::optional<Address> pointer_at(Address address) const;

 private:
  using Test = std::function<bool(const Image&)>;

  const Image* image_named_by(uint64_t auxv_type) const {
    return image_at(auxv_address(auxv_type));
  }
  Address auxv_address(uint64_t type) const;
  const std::optional<Image>& parse_at(Address start);
  bool add_image(Address hint, Address inside, const Test& fits);
  void add_listed(Address hint, Address inside, const Test& fits);
  void add_executable(const Mapping& mapping);
  Image without_headers(const Mapping& mapping) const;
  void find_file(Image& image) const;
  void insert(Image image);
  void name_images();

  std::optional<Address> find_rendezvous() const;
  std::optional<Address> search_for_rendezvous(Address loader) const;

  const ProcessRecord& process_;
  const RunMap& memory_;
  const Abi* abi_;
  uint64_t page_size_;
  std::map<Address, std::optional<Image>> parsed_;
  std::vector<Image> images_;
  std::vector<Address> rendezvous_;
  std::vector<Object> objects_;
};

}  // namespace memimg
