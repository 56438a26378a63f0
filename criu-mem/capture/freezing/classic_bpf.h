// An interpreter for the part of classic BPF that a seccomp filter may use.
#pragma once

#include <linux/filter.h>

#include <cstdint>
#include <optional>
#include <span>

namespace memimg {

// A word of a program's input. Nothing if we do not know it.
using BpfWord = std::optional<uint32_t>;

// What the program returns. Nothing if it reads an unknown word, or does what is not defined.
std::optional<uint32_t> run_classic_bpf(std::span<const sock_filter> program,
                                        std::span<const BpfWord> input);

}  // namespace memimg
