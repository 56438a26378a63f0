// Loading the small, read-only BPF programs that see what /proc does not show.
#pragma once

#include <linux/bpf.h>

#include <memory>
#include <optional>
#include <span>

#include "images/util/file.h"

struct btf;

namespace memimg {

// The running kernel's own description of its types. Loading it takes some milliseconds.
class KernelTypes {
 public:
  // Nothing unless we are root, the kernel has BTF, and $MEMIMG_DISABLE allows it.
  static std::optional<KernelTypes> load();

  // These give nothing for a name that this kernel lacks.
  std::optional<int> function_id(const char* name) const;
  std::optional<uint32_t> size_of(const char* structure) const;
  // In bytes. It looks inside unnamed unions and structs.
  std::optional<int16_t> offset_of(const char* structure, std::string_view member) const;

 private:
  explicit KernelTypes(btf* types);

  std::shared_ptr<btf> types_;
};

// Opcodes.
inline constexpr uint8_t kBpfLoad = BPF_LDX | BPF_MEM | BPF_DW;
inline constexpr uint8_t kBpfLoadHalf = BPF_LDX | BPF_MEM | BPF_W;
inline constexpr uint8_t kBpfStore = BPF_STX | BPF_MEM | BPF_DW;
inline constexpr uint8_t kBpfSet = BPF_ALU64 | BPF_MOV;
inline constexpr uint8_t kBpfCopy = BPF_ALU64 | BPF_MOV | BPF_X;
inline constexpr uint8_t kBpfAdd = BPF_ALU64 | BPF_ADD;
inline constexpr uint8_t kBpfCall = BPF_JMP | BPF_CALL;
inline constexpr uint8_t kBpfReturn = BPF_JMP | BPF_EXIT;

// These are not open if the kernel refuses.
File load_bpf_iterator(const char* name, int hook_id, std::span<const bpf_insn> code);
// A program that is attached to nothing, and runs only when we call it.
File load_bpf_routine(const char* name, std::span<const bpf_insn> code);

// Runs a routine, which reads and writes `context`. False if the kernel refuses.
bool run_bpf_routine(const File& routine, MutableBytes context);

}  // namespace memimg
