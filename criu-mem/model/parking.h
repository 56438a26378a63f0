#pragma once

#include <map>

#include <memimg/address.h>

namespace memimg {

// How a lazily restored process is kept from running until the daemon traces it. Its images start
// every thread, with signals blocked, in an added page that the daemon withholds. This is what the
// daemon needs to undo that.
struct Parking {
  // The values that a thread had in the checkpoint.
  struct Thread {
    Address pc;
    uint64_t blocked_signals = 0;
  };

  Range page;
  std::map<int, Thread> threads;  // By the thread's id in its own pid namespace.
};

// The processes that are parked, by pid.
using ParkingByProcess = std::map<int, Parking>;

}  // namespace memimg
