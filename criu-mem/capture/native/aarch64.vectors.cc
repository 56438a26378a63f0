#include "criu-mem/capture/native/aarch64.vectors.h"

#include <elf.h>
#include <sys/ptrace.h>
#include <sys/uio.h>

// After the C library's, whose names it would clash with.
#include <asm/ptrace.h>

#include "criu-mem/capture/kernel/ptrace.h"
#include "images/util/bytes.h"

namespace memimg {
namespace {

bool read_register_set(int tid, uint32_t note_type, MutableBytes out) {
  iovec buffer{out.data(), out.size()};
  return trace(PTRACE_GETREGSET, tid, note_type, address_of(buffer)) == 0;
}

// Nothing if the processor lacks the set, or the thread has only NEON's registers in it.
std::optional<user_sve_header> header_if_in_use(int tid, uint32_t note_type) {
  user_sve_header header{};
  if (!read_register_set(tid, note_type, object_bytes(header)) ||
      (header.flags & SVE_PT_REGS_MASK) != SVE_PT_REGS_SVE)
    return std::nullopt;
  return header;
}

}  // namespace

bool has_live_vector_state(int tid) {
  constexpr uint32_t kStreamingSet = 0x40b;  // NT_ARM_SSVE.
  if (header_if_in_use(tid, kStreamingSet)) return true;
  const auto header = header_if_in_use(tid, NT_ARM_SVE);
  if (!header) return false;
  std::vector<std::byte> state(round_up(header->size, SVE_VQ_BYTES));
  if (!read_register_set(tid, NT_ARM_SVE, state)) return true;
  const size_t quadwords = sve_vq_from_vl(header->vl);
  for (size_t z = 0; z < SVE_NUM_ZREGS; ++z)
    std::fill_n(&state.at(SVE_PT_SVE_ZREG_OFFSET(quadwords, z)), SVE_VQ_BYTES, std::byte{0});
  const size_t start = SVE_PT_SVE_ZREGS_OFFSET;
  const size_t end = SVE_PT_SVE_FFR_OFFSET(quadwords) + SVE_PT_SVE_FFR_SIZE(quadwords);
  return !all_zero(std::span(state).subspan(start, end - start));
}

}  // namespace memimg
