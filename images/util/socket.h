// What the library's sockets and pipes have in common.
#pragma once

#include <chrono>
#include <span>

#include "images/util/file.h"

namespace memimg {

// Throws, saying that it cannot make `name`, if `descriptor` is a failed call's result.
File adopt(long descriptor, std::string name);

// Two connected UNIX sockets.
std::pair<File, File> make_socket_pair(int type);
// The end to read, and the end to write.
std::pair<File, File> make_pipe();

// How long a wait goes on before its caller may cancel it.
inline constexpr std::chrono::milliseconds kTick{20};
// Whether any of them has input or has ended, within `patience`. Negative ones are left out.
bool await_input(std::initializer_list<int> descriptors,
                 std::chrono::milliseconds patience = kTick);

// Sends copies of `descriptors`, at most kMostDescriptors, as a message of one byte.
void send_descriptors(const File& socket, std::span<const int> descriptors);
inline constexpr size_t kMostDescriptors = 250;

}  // namespace memimg
