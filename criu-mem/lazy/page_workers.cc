#include "criu-mem/lazy/page_workers.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <array>

#include "images/util/socket.h"

namespace memimg {
namespace {

File make_event() { return adopt(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "an eventfd"); }

void watch_input(const File& epoll, int descriptor) {
  epoll_event event{EPOLLIN, {.fd = descriptor}};
  if (epoll_ctl(epoll.descriptor(), EPOLL_CTL_ADD, descriptor, &event) != 0)
    fail_errno("cannot wait for faults");
}

}  // namespace

PageWorkers::PageWorkers(KillSwitch& kill_switch, uint64_t page_size, Mode mode)
    : kill_switch_(kill_switch),
      page_size_(page_size),
      hooks_{[this] { return mode_ == Mode::kRecording ? page_size_ : kStepBytes; },
             [this](int pid, Range pages) {
               bytes_asked_for_ += pages.size();
               if (mode_ != Mode::kRecording) return;
               const std::lock_guard lock(mutex_);
               recorded_.push_back({pid, pages});
             }},
      epoll_(adopt(epoll_create1(EPOLL_CLOEXEC), "an epoll instance")),
      wake_(make_event()),
      news_(make_event()),
      mode_(mode) {
  watch_input(epoll_, wake_.descriptor());
  try {
    while (threads_.size() < worker_limit()) threads_.emplace_back([this] { work(); });
  } catch (const std::system_error& error) {
    if (threads_.empty()) throw system_error(error.code().value(), "cannot start a thread");
  }
}

std::weak_ptr<LazyMemory> PageWorkers::serve(File userfault, const ProcessRecord& image,
                                             const RangeSet& owed, Range parking_page,
                                             std::function<void()> on_closed) {
  const Served memory(
      new LazyMemory(std::move(userfault), image, page_size_, owed, parking_page, hooks_),
      [on_closed = std::move(on_closed)](const LazyMemory* unused) {
        delete unused;
        on_closed();
      });
  const std::lock_guard lock(mutex_);
  served_[memory->descriptor()] = memory;
  kill_switch_.hold(descriptors());
  watch_input(epoll_, memory->descriptor());
  return memory;
}

void PageWorkers::retire_if_complete(const Served& memory) {
  if (memory->is_complete()) remove(memory);
}

void PageWorkers::remove(const Served& memory) {
  const std::lock_guard lock(mutex_);
  if (served_.erase(memory->descriptor()) == 0) return;
  filling_.erase(memory->descriptor());
  epoll_ctl(epoll_.descriptor(), EPOLL_CTL_DEL, memory->descriptor(), nullptr);
  kill_switch_.hold(descriptors());
  if (served_.empty()) eventfd_write(news_.descriptor(), 1);
}

std::map<int, PageWorkers::Served> PageWorkers::all_served() const {
  const std::lock_guard lock(mutex_);
  return served_;
}

std::vector<int> PageWorkers::descriptors() const {
  std::vector<int> all;
  all.reserve(served_.size());
  for (const auto& [descriptor, memory] : served_) all.push_back(descriptor);
  return all;
}

void PageWorkers::expect_all_registered() {
  for (const auto& [descriptor, memory] : all_served()) {
    memory->expect_all_registered();
    retire_if_complete(memory);
  }
}

void PageWorkers::deliver_now(const PagesByProcess& pages, Meter& meter) {
  for (const auto& [descriptor, memory] : all_served()) {
    for_each_batch(pages.at(memory->image_pid()), [&, &memory = memory](const Batch& batch) {
      memory->deliver_from(batch.ranges, batch.buffer.size());
      meter.add(batch.buffer.size());
    });
    retire_if_complete(memory);
  }
}

void PageWorkers::start_filling() {
  mode_ = Mode::kAnswering;
  for (const auto& [descriptor, memory] : all_served()) hurry(memory);
}

void PageWorkers::hurry(const Served& memory) {
  const std::lock_guard lock(mutex_);
  if (served_.contains(memory->descriptor())) filling_.insert(memory->descriptor());
  eventfd_write(wake_.descriptor(), 1);
}

void PageWorkers::stop_filling(const Served& memory) {
  const std::lock_guard lock(mutex_);
  filling_.erase(memory->descriptor());
}

std::vector<int> PageWorkers::stop() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    eventfd_write(wake_.descriptor(), 1);
  }
  threads_.clear();
  return descriptors();
}

void PageWorkers::note_failure(std::exception_ptr failure) {
  const std::lock_guard lock(mutex_);
  if (!failure_) failure_ = std::move(failure);
  eventfd_write(news_.descriptor(), 1);
}

void PageWorkers::check() {
  eventfd_t ignored = 0;
  eventfd_read(news_.descriptor(), &ignored);
  if (const std::lock_guard lock(mutex_); failure_) std::rethrow_exception(failure_);
  for (const auto& [descriptor, memory] : all_served()) {
    if (memory->is_gone()) remove(memory);
  }
}

bool PageWorkers::is_idle() const {
  const std::lock_guard lock(mutex_);
  return served_.empty();
}

WorkingSet PageWorkers::recorded() const {
  const std::lock_guard lock(mutex_);
  return recorded_;
}

PageWorkers::Served PageWorkers::next_with_input() {
  // The wake descriptor may be one of them.
  std::array<epoll_event, 2> events{};
  const int count = epoll_wait(epoll_.descriptor(), events.data(), events.size(), -1);
  const std::lock_guard lock(mutex_);
  for (const epoll_event& event : std::span(events).first(std::max(count, 0))) {
    if (const auto found = served_.find(event.data.fd); found != served_.end())
      return found->second;
  }
  return nullptr;
}

// With none left, the workers may sleep.
PageWorkers::Served PageWorkers::next_to_fill() {
  const std::lock_guard lock(mutex_);
  if (filling_.empty()) {
    eventfd_t ignored = 0;
    if (!stopping_) eventfd_read(wake_.descriptor(), &ignored);
    return nullptr;
  }
  const auto next = filling_.upper_bound(last_filled_);
  last_filled_ = next == filling_.end() ? *filling_.begin() : *next;
  return served_.at(last_filled_);
}

void PageWorkers::work() try {
  while (!stopping_) {
    Served memory = next_with_input();
    if (memory) {
      memory->answer_faults();
    } else if ((memory = next_to_fill()) && !memory->fill(kStepBytes)) {
      stop_filling(memory);
    }
    if (memory) retire_if_complete(memory);
  }
} catch (...) {
  note_failure(std::current_exception());
}

}  // namespace memimg
