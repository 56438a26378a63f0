#include "criu-mem/capture/freezing/classic_bpf.h"

#include <array>

namespace memimg {
namespace {

BpfWord word_at(std::span<const BpfWord> words, size_t index) {
  return index < words.size() ? words[index] : std::nullopt;
}

BpfWord fetch(const sock_filter& step, std::span<const BpfWord> input,
              std::span<const BpfWord> memory) {
  if (BPF_SIZE(step.code) != BPF_W) return std::nullopt;
  switch (BPF_MODE(step.code)) {
    case BPF_IMM:
      return step.k;
    case BPF_LEN:
      return input.size() * sizeof(uint32_t);
    case BPF_MEM:
      return word_at(memory, step.k);
    case BPF_ABS:
      if (step.k % sizeof(uint32_t) != 0) return std::nullopt;
      return word_at(input, step.k / sizeof(uint32_t));
    default:
      return std::nullopt;
  }
}

BpfWord calculate(int operation, uint32_t left, uint32_t right) {
  constexpr uint32_t kBits = 32;
  switch (operation) {
    case BPF_ADD:
      return left + right;
    case BPF_SUB:
      return left - right;
    case BPF_MUL:
      return left * right;
    case BPF_DIV:
      return right != 0 ? BpfWord(left / right) : std::nullopt;
    case BPF_AND:
      return left & right;
    case BPF_OR:
      return left | right;
    case BPF_XOR:
      return left ^ right;
    case BPF_LSH:
      return right < kBits ? BpfWord(left << right) : std::nullopt;
    case BPF_RSH:
      return right < kBits ? BpfWord(left >> right) : std::nullopt;
    case BPF_NEG:
      return -left;
    default:
      return std::nullopt;
  }
}

// How many instructions a jump skips.
BpfWord distance_of(const sock_filter& jump, uint32_t left, uint32_t right) {
  switch (BPF_OP(jump.code)) {
    case BPF_JA:
      return jump.k;
    case BPF_JEQ:
      return left == right ? jump.jt : jump.jf;
    case BPF_JGT:
      return left > right ? jump.jt : jump.jf;
    case BPF_JGE:
      return left >= right ? jump.jt : jump.jf;
    case BPF_JSET:
      return (left & right) != 0 ? jump.jt : jump.jf;
    default:
      return std::nullopt;
  }
}

}  // namespace

std::optional<uint32_t> run_classic_bpf(std::span<const sock_filter> program,
                                        std::span<const BpfWord> input) {
  BpfWord a = 0;
  BpfWord x = 0;
  std::array<BpfWord, BPF_MEMWORDS> memory;
  for (uint64_t at = 0; at < program.size() && a && x; ++at) {
    const sock_filter& step = program[at];
    const uint32_t operand = BPF_SRC(step.code) == BPF_X ? *x : step.k;
    switch (BPF_CLASS(step.code)) {
      case BPF_LD:
        a = fetch(step, input, memory);
        break;
      case BPF_LDX:
        x = fetch(step, input, memory);
        break;
      case BPF_ST:
      case BPF_STX:
        if (step.k >= memory.size()) return std::nullopt;
        memory.at(step.k) = BPF_CLASS(step.code) == BPF_ST ? a : x;
        break;
      case BPF_ALU:
        if (BPF_OP(step.code) == BPF_DIV && operand == 0) return 0;  // As the kernel does.
        a = calculate(BPF_OP(step.code), *a, operand);
        break;
      case BPF_JMP: {
        const BpfWord distance = distance_of(step, *a, operand);
        if (!distance) return std::nullopt;
        at += *distance;
        break;
      }
      case BPF_RET:
        return BPF_RVAL(step.code) == BPF_A ? *a : step.k;
      default:
        BPF_MISCOP(step.code) == BPF_TAX ? x = a : a = x;
    }
  }
  return std::nullopt;
}

}  // namespace memimg
