#pragma once

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/model/parking.h"

namespace memimg {

// Attaches the calling thread to every thread of the parked process `pid`, with ptrace `options`,
// as soon as CRIU lets go. Then removes the parking page, and gives each thread its own pc and
// signal mask. Returns the stops that the threads are left in.
//
// `write_page` puts code at the start of the parking page. The waits can be cancelled, as in
// TaskThread. Throws kNotFound if the process is killed meanwhile.
std::vector<Stop> unpark(int pid, const Parking& parking, int options,
                         const std::function<void(std::string_view code)>& write_page);

}  // namespace memimg
