// The server's side of what `criu dump` says to a page server.
#pragma once

#include "criu-mem/criu/connection.h"
#include "images/runs/run_map.h"

namespace memimg {

enum class DumpKind { kDump, kPreDump };

// Some pages of one set, above all that came before.
struct ArrivedPages {
  RunMap runs;         // Stored, or missing as lazy. The bytes last only for the call.
  RangeSet anonymous;  // Those that CRIU marked as lazy, which it does only in anonymous memory.
  RangeSet unchanged;  // Pages that it left to the parent. They are not in `runs`.
};

// What a page server does with a dump. If a method throws, the dump fails.
class PageReceiver {
 public:
  PageReceiver() = default;
  PageReceiver(const PageReceiver&) = delete;
  PageReceiver& operator=(const PageReceiver&) = delete;
  virtual ~PageReceiver() = default;

  // Whether CRIU may leave to the parent the set's pages that were not written since.
  virtual bool takes_unchanged(const std::string& page_set) = 0;
  // It ends the set before.
  virtual void begin_set(const std::string& page_set, DumpKind kind) = 0;
  virtual void add(const ArrivedPages& pages) = 0;
  // CRIU has no more to send, though it may have failed. It is told of success when this returns,
  // and may then kill the processes.
  virtual void end(DumpKind kind) = 0;
};

// Serves one dump, in pieces of about `batch_bytes`. False if CRIU gave up before the end.
[[nodiscard]] bool receive_pages(Connection& connection, PageReceiver& receiver, uint64_t page_size,
                                 uint64_t batch_bytes);

}  // namespace memimg
