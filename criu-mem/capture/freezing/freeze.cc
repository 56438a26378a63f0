#include "criu-mem/capture/freezing/freeze.h"

#include <utility>

#include "criu-mem/capture/freezing/tracer.h"

namespace memimg {

Freeze::Freeze(Freeze&& other) noexcept
    : tracer_(std::exchange(other.tracer_, nullptr)),
      processes_(std::move(other.processes_)),
      has_ended_(std::move(other.has_ended_)) {}

Freeze::~Freeze() {
  if (tracer_ == nullptr) return;
  *has_ended_ = true;
  tracer_->abandon_freeze();
}

void Freeze::check() const { tracer_->check_still_frozen(); }

std::chrono::nanoseconds Freeze::release() && {
  *has_ended_ = true;
  return std::exchange(tracer_, nullptr)->release();
}

}  // namespace memimg
