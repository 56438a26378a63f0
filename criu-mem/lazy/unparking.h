// Taking over a parked process from CRIU. The calling thread becomes its tracer, with the ptrace
// `options`. Both steps wait cancellably, as in TaskThread, and throw kNotFound if the process is
// killed meanwhile.
#pragma once

#include <span>

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/model/parking.h"

namespace memimg {

// Seizes and interrupts every thread as soon as CRIU lets go of it. Returns their ids.
std::vector<int> seize_parked(int pid, const Parking& parking, int options);

// Removes the parking page, and gives each of the threads its own pc and signal mask. Returns the
// stops that they are left in. `write_page` puts code at the start of the parking page.
std::vector<Stop> unpark(std::span<const int> tids, const Parking& parking, int options,
                         const std::function<void(std::string_view code)>& write_page);

}  // namespace memimg
