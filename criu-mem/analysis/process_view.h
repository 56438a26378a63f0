#pragma once

#include <unordered_map>

#include "criu-mem/model/loader.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A process's memory in its machine's words, for those who follow its stacks. It keeps what it has
// read, so it is not thread-safe.
class ProcessView {
 public:
  // `loader` must be that of `process`, whose machine we must understand.
  ProcessView(const SnapshotData& data, const ProcessRecord& process, const Loader& loader);

  const ProcessRecord& process() const { return process_; }
  const Loader& loader() const { return loader_; }
  const Abi& abi() const { return abi_; }

  // Fewer where the rest is missing. As in a debugger, a module's file stands in for its code and
  // constants.
  std::string bytes(Address start, uint64_t size) const;
  // The whole words of `range`, up to the first that is missing.
  std::vector<uint64_t> words(Range range) const;
  // A number of 1, 2, 4 or 8 bytes.
  std::optional<uint64_t> number(Address address, uint64_t size) const;
  std::optional<uint64_t> word(Address address) const { return number(address, abi_.word_size); }

  bool is_code(Address address) const;
  bool is_writable(Address address) const;
  // What a return address or a function pointer points at.
  Address code_address(uint64_t value) const { return Address(value & abi_.code_mask); }

 private:
  const std::string& block_at(Address start) const;
  std::string from_module_file(Address start, uint64_t size) const;

  const SnapshotData& data_;
  const ProcessRecord& process_;
  const Loader& loader_;
  const Abi& abi_;
  RangeSet maybe_code_;  // Few words of a stack point into it, so it is asked first.
  mutable std::unordered_map<uint64_t, std::string> blocks_;
};

}  // namespace memimg
