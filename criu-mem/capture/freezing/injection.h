#pragma once

#include "criu-mem/capture/freezing/tracer.h"
#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {

// Is given a descriptor of the target's. Returns 0, or errno.
using TakeDescriptor = std::function<int(int)>;

// Has one thread of a frozen process call userfaultfd(2), lets `take` copy the descriptor, and has
// the thread close its own. Throws kUnsupported, saying why, where that would not
// be safe, and kBusy if no thread can be borrowed just now. kNative must have an injector.
//
// The thread runs a stub, written where stub_room.h finds room, that makes both calls and then
// restores the signal mask and the registers and jumps back. So if we die at any instant, the
// thread finishes by itself. Unlike a signal frame, a stub needs no room on the stack, which a
// goroutine or a coroutine may not have.
//
// Our death also brings back a seccomp filter that we have suspended. So the filter must carry out
// the stub's later calls, and either carry out userfaultfd or fail it. Only then is it suspended,
// for that one call.
void make_userfaultfd_in(Tracer& tracer, const FrozenProcess& process, std::span<const Area> areas,
                         const TakeDescriptor& take);

}  // namespace memimg
